"""The options of `match`. Its signature, the flags and the reference follow these declarations."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

from almostexact.errors import AS_FLAGS
from almostexact.options import checks
from almostexact.options.checks import Binning, choice, column_name, column_names, number, whole
from almostexact.options.declaration import declare, declared

COLUMNS, DESIGN, MATCHING = "Columns", "Design", "Matching"
STOPPING, READING = "Stopping early", "Reading the file"
STOPS = ("max_steps", "stop_treated", "stop_control", "max_seconds")
DEFAULT_BINS = 5
DEFAULT_STRATA = 10
DEFAULT_IMPUTATIONS = 5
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
        None,
        column_name,
        COLUMNS,
        "A,B",
        "The outcome, or several. Optional with --weights.",
    )
    more_outcomes: tuple[str, ...] = ()  # if several were given, those after the first
    event: str | dict[str, str] | None = declare(
        None,
        checks.event,
        COLUMNS,
        "COLUMN",
        "1 where the outcome is the time of an event, 0 where it is censored. With several "
        "outcomes, as in time=died.",
    )
    horizon: float | None = declare(
        None,
        checks.positive,
        COLUMNS,
        "TIME",
        "With --event: the time up to which risk and mean survival are taken.",
        float,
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
    control: object = declare(
        None, checks.label, COLUMNS, "VALUE", "The reference arm, to compare each other arm with."
    )
    cluster: str | None = declare(
        None, column_name, COLUMNS, "COLUMN", "Make intervals robust to these clusters."
    )
    survey_weights: str | None = declare(
        None, column_name, COLUMNS, "COLUMN", "Sampling weights, for effects in the population."
    )
    survey_strata: str | None = declare(
        None, column_name, COLUMNS, "COLUMN", "The survey's strata. --cluster names its units."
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
    ratio: int | None = declare(
        None,
        partial(whole, least=1, most=100),
        MATCHING,
        "K",
        "Make disjoint sets of one treated unit and up to this many controls.",
        int,
    )
    caliper: float | dict[str, float] | None = declare(
        None,
        checks.caliper,
        MATCHING,
        "WIDTH",
        "With --ratio: the most that a pair may differ, in SDs of the propensity's logit, or by "
        "column, as in age=5.",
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
    def outcomes(self) -> tuple[str, ...]:
        return () if self.outcome is None else (self.outcome, *self.more_outcomes)

    @property
    def events(self) -> dict[str, str]:
        """The column of events, for each outcome that is a time."""
        if isinstance(self.event, str):
            return dict.fromkeys(self.outcomes, self.event)
        return self.event or {}

    @property
    def measured(self) -> tuple[str, ...]:
        """The columns that are read as numbers, and kept with each row."""
        names = [*self.outcomes, *self.events.values(), self.survey_weights]
        return tuple(name for name in dict.fromkeys(names) if name is not None)

    @property
    def survey(self) -> bool:
        return self.survey_weights is not None or self.survey_strata is not None

    @property
    def roles(self) -> list[str]:
        """The columns that have another part than that of a covariate."""
        others = (self.id, self.cluster, self.survey_strata, self.score)
        return [self.treatment, *self.measured, *(name for name in others if name is not None)]

    @property
    def columns(self) -> list[str]:
        """Every column that an option names."""
        keyed = [own for own in (self.fixed, self.bins, self.caliper) if isinstance(own, dict)]
        return [*self.roles, *(self.covariates or ()), *self.exact, *chain(*keyed)]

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
        if self.more_outcomes:
            values["outcome"] = self.outcomes
        for name in ("learner", "outcome_model"):
            if not isinstance(values[name], str):
                values[name] = " ".join(repr(values[name]).split())
        return values

    def is_usual(self, name: str) -> bool:
        """Whether an option has its default, or the value that the design gives it."""
        default = declared(self)[name][0]
        return self.as_dict()[name] in (default, DESIGNS[self.design].get(name, default))


def with_implied(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the caller gave, and those that their design or a ratio sets."""
    implied = DESIGNS[choice("design", given.get("design", "paper"), tuple(DESIGNS))]
    disjoint = {} if given.get("ratio") is None else {"replace": False}
    return implied | disjoint | dict(given)


def with_whole_name(options: Options, columns: Sequence[str]) -> Options:
    """On the command line commas part the outcomes, unless one column has all of that as its name."""
    for name in columns if AS_FLAGS.get() and options.more_outcomes else ():
        if tuple(part.strip() for part in name.split(",")) == options.outcomes:
            return replace(options, outcome=name, more_outcomes=())
    return options


def split_outcomes(given: object) -> dict[str, Any]:
    """The fields of `Options` for one outcome or several."""
    if not isinstance(given, Iterable) or isinstance(given, str) or hasattr(given, "name"):
        return {"outcome": given, "more_outcomes": ()}
    names = column_names("outcome", given)
    return {"outcome": names[0] if names else None, "more_outcomes": names[1:]}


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
