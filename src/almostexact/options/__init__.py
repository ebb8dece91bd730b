"""The options of `match`. Its signature, the flags and the reference follow these declarations."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass
from functools import partial
from typing import Any

from almostexact.options import checks
from almostexact.options.checks import Binning, choice, column_name, column_names, number, whole
from almostexact.options.declaration import declare, declared

COLUMNS, DESIGN, MATCHING = "Columns", "Design", "Matching"
STOPPING, READING = "Stopping early", "Reading the file"
STOPS = ("max_steps", "stop_treated", "stop_control", "max_seconds")
DEFAULT_BINS = 5
DEFAULT_STRATA = 10
DESIGNS: dict[str, dict[str, Any]] = {  # what each sets, unless the caller gives the option
    "paper": {},
    "balanced": {
        "propensity": DEFAULT_STRATA,
        "balance": True,
        "outcome_model": "flexible",
        "learner": "flexible",
        "holdout": False,
        "max_loss": 1,
    },
}

_at_least_zero = partial(number, least=0)
_share = partial(number, least=1e-9, most=1)


def _method(_: str, value: Any) -> Any:
    """The methods themselves know their names."""
    return value.lower() if isinstance(value, str) else value


@dataclass(frozen=True, kw_only=True)
class Options:
    treatment: str = declare(MISSING, column_name, COLUMNS, "COLUMN", "Who was treated.")
    outcome: str | None = declare(
        None, column_name, COLUMNS, "COLUMN", "The outcome. Optional with --weights."
    )
    covariates: tuple[str, ...] | None = declare(
        None,
        column_names,
        COLUMNS,
        "A,B,C",
        "What to match on. Default: all other columns but identifiers.",
    )
    id: str | None = declare(None, column_name, COLUMNS, "COLUMN", "Names the units.")
    treated: object = declare(
        None, checks.label, COLUMNS, "VALUE", "The treated label, where it is not evident."
    )
    cluster: str | None = declare(
        None, column_name, COLUMNS, "COLUMN", "Make intervals robust to these clusters."
    )
    design: str = declare(
        "paper",
        partial(choice, allowed=tuple(DESIGNS)),
        DESIGN,
        "NAME",
        "paper, or balanced for a study with many covariates. That sets the next three, and "
        "spends no row on a holdout.",
    )
    propensity: int | str | None = declare(
        None,
        checks.propensity,
        DESIGN,
        "N",
        "Match within this many strata of the propensity score. Or a column with your own score, "
        "or none.",
    )
    balance: bool = declare(
        False, checks.flag, DESIGN, None, "Calibrate the weights, so that means agree.", bool
    )
    outcome_model: Any = declare(
        "linear",
        checks.outcome_model,
        DESIGN,
        "NAME",
        "The model that corrects the estimate: linear or flexible.",
    )
    method: str = declare(
        "dame", _method, MATCHING, "NAME", "dame, flame, hybrid, malts or dame-malts."
    )
    weights: dict[str, float] | str | None = declare(
        None,
        checks.weights,
        MATCHING,
        "A=3,B=1",
        "Fixed importance of each covariate, or permutation to learn it once.",
    )
    learner: Any = declare(
        "ridge",
        checks.learner,
        MATCHING,
        "NAME",
        "The model that importance comes from: ridge, boosting or flexible.",
    )
    # Once checked, it is a share, "crossfit", "table" or "none".
    holdout: float | str = declare(
        0.25,
        checks.holdout,
        MATCHING,
        "SHARE",
        "Rows to learn importance on: a share, a file, crossfit, or false for the matched rows "
        "themselves.",
    )
    max_loss: float = declare(
        0.25,
        partial(number, least=0, most=1),
        MATCHING,
        "0..1",
        "The most predictive power that a match may give up: 0 is exact matching.",
        float,
    )
    max_pe_increase: float | None = declare(
        None,
        _at_least_zero,
        MATCHING,
        "SHARE",
        "Also stop when prediction error rises by this share.",
        float,
    )
    exact: tuple[str, ...] = declare(
        (), column_names, MATCHING, "A,B", "Covariates that are never dropped."
    )
    bins: int | dict[str, Binning] | None = declare(
        DEFAULT_BINS,
        checks.bins,
        COLUMNS,
        "RULE",
        "Bins for numbers of over 10 values: a count, or by column, as in "
        "age=18:40:65,pay=4,zip=none.",
    )
    missing: str = declare(
        "skip",
        partial(choice, allowed=("skip", "drop", "impute")),
        COLUMNS,
        "RULE",
        "A missing covariate: skip it, drop the row, or impute it.",
    )
    imputations: int | None = declare(
        None, partial(whole, least=2), COLUMNS, "N", "With --missing impute. Default: 5.", int
    )
    replace: bool = declare(
        True, checks.flag, MATCHING, None, "Let a unit serve in several groups.", bool
    )
    min_matches: int = declare(
        1,
        partial(whole, least=1, most=10**9),
        MATCHING,
        "N",
        "Units of the other arm that a group needs.",
        int,
    )
    screen: bool = declare(
        False, checks.flag, MATCHING, None, "Set aside covariates that look like noise.", bool
    )
    flame_c: float | None = declare(
        None, _at_least_zero, MATCHING, "C", "FLAME's reward for matching more units.", float
    )
    flame_steps: int | None = declare(
        None,
        partial(whole, least=0),
        MATCHING,
        "N",
        "The hybrid's steps of FLAME. Default: automatic.",
        int,
    )
    neighbors: int | None = declare(
        None,
        partial(whole, least=1),
        MATCHING,
        "N",
        "MALTS's neighbours in each arm. Default: 10.",
        int,
    )
    max_steps: int | None = declare(
        None, partial(whole, least=0), STOPPING, "N", "Stop after dropping this many sets.", int
    )
    stop_treated: float | None = declare(
        None, _share, STOPPING, "SHARE", "Stop once this share of the treated is matched.", float
    )
    stop_control: float | None = declare(
        None, _share, STOPPING, "SHARE", "Stop once this share of the controls is matched.", float
    )
    max_seconds: float | None = declare(
        None, _at_least_zero, STOPPING, "N", "Stop after this long.", float
    )
    seed: int = declare(
        0, partial(whole, least=0), MATCHING, "N", "Fixes the choice of holdout rows.", int
    )
    threads: int | None = declare(
        None,
        partial(whole, least=1),
        MATCHING,
        "N",
        "Threads to use. Default: one for each core.",
        int,
    )

    @property
    def fixed(self) -> dict[str, float] | None:
        """The weights, if the user gave them."""
        return self.weights if isinstance(self.weights, dict) else None

    @property
    def score(self) -> str | None:
        """The column of the user's own propensity score."""
        return self.propensity if isinstance(self.propensity, str) else None

    @property
    def columns(self) -> list[str]:
        """Every column that an option names."""
        roles = filter(None, [self.treatment, self.outcome, self.id, self.cluster, self.score])
        binned = self.bins if isinstance(self.bins, dict) else ()
        return [*roles, *(self.covariates or ()), *self.exact, *(self.fixed or ()), *binned]

    @property
    def binned(self) -> list[str]:
        """The columns that `bins` asks by name to cut."""
        rules = self.bins if isinstance(self.bins, dict) else {}
        return [name for name, rule in rules.items() if rule is not None]

    @property
    def ridge(self) -> bool:
        return isinstance(self.learner, str) and self.learner == "ridge"

    @property
    def linear(self) -> bool:
        return isinstance(self.outcome_model, str) and self.outcome_model == "linear"

    def as_dict(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in declared(self)}
        for name in ("learner", "outcome_model"):
            if not isinstance(values[name], str):
                values[name] = " ".join(repr(values[name]).split())
        return values

    def is_usual(self, name: str) -> bool:
        """Whether an option has its default, or the value that the design gives it."""
        default = declared(self)[name][0]
        return self.as_dict()[name] in (default, DESIGNS[self.design].get(name, default))


def with_design(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the caller gave, and those that their design sets."""
    return DESIGNS[choice("design", given.get("design", "paper"), tuple(DESIGNS))] | dict(given)


@dataclass(frozen=True)
class EngineOptions:
    engine: str | None = declare(
        None,
        partial(choice, allowed=("memory", "duckdb", "spark")),
        READING,
        "NAME",
        "duckdb, for files larger than memory.",
    )
    memory_limit: int | None = declare(
        None, checks.size, READING, "SIZE", "With --engine duckdb. Default: 4GB."
    )
