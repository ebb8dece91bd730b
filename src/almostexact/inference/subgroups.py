"""Effects within the levels of a column."""

from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import Covariate, EncodedRows
from almostexact.encoding.encode import encode_other_column
from almostexact.encoding.encoder import rule_for
from almostexact.errors import InputError, option
from almostexact.inference.design import Design
from almostexact.inference.effects import Effect
from almostexact.inference.estimation import Estimation
from almostexact.inference.weights import Targets
from almostexact.matching.matches import Matches
from almostexact.options import DEFAULT_BINS
from almostexact.reading.table import make_room
from almostexact.runtime.arrays import Ints

MOST_SUBGROUPS = 100
_FIGURES = ("estimate", "se", "ci_low", "ci_high", "p_value")
_RATIOS = ("risk_ratio", "risk_ratio_low", "risk_ratio_high")


@dataclass(frozen=True)
class Subgroups:
    covariate: Covariate
    rows: Partitioned[tuple[Covariate, Ints]]  # the same with each partition's values, and codes
    matched_on: bool

    @classmethod
    def of(cls, design: Design, by: str) -> "Subgroups":
        table, options, names = design.backend.table, design.options, design.encoder.names
        if by not in names:
            table.column(by, "Subgroup column")
        if by in (options.treatment, options.outcome):
            role = "outcome" if by == options.outcome else "treatment"
            raise InputError(
                f"{option('by')} names {by!r}, the {role}. Subgroups must be set before treatment; "
                "name another column."
            )
        if by in names:
            j = names.index(by)
            found = cls(
                design.encoder.covariates[j],
                design.rows.map(_covariate_at, j),
                not design.screened[j],
            )
        else:
            rule = replace(rule_for(table, by, options), bins=DEFAULT_BINS)
            found = cls(*encode_other_column(design.backend, design.rows, by, rule), False)
        if found.covariate.size > MOST_SUBGROUPS:
            raise InputError(
                f"{option('by')} names {by!r}, which has {found.covariate.size:,} values. Group them "
                f"into at most {MOST_SUBGROUPS} first."
            )
        return found


def _covariate_at(rows: EncodedRows, j: int) -> tuple[Covariate, Ints]:
    return rows.data.covariates[j], rows.data.codes[j]


def subgroup_effects(
    estimation: Estimation,
    subgroups: Subgroups,
    estimand: str,
    adjust: bool = True,
    cluster: str | None = None,
    level: float = 0.95,
    interval: str = "population",
) -> tuple[pl.DataFrame, list[str]]:
    """A row for each subgroup, and warnings.

    A subgroup's effect averages over its own matched units, with whatever donors they have.
    """
    covariate, warnings = subgroups.covariate, []
    if not subgroups.matched_on:
        estimation = replace(estimation, extra=(covariate, subgroups.rows))
        warnings.append(
            f"Units were not matched on {covariate.name}, so each subgroup is compared with units of "
            f"all subgroups{'; only regression corrects for that' if adjust else ''}. Match again "
            f"with {option('exact', [covariate.name])} to compare like with like."
        )
    present = np.arange(covariate.size + covariate.has_missing)
    choices = [partial(_choose, subgroups, code) for code in present.tolist()]
    estimates = estimation.for_targets(choices, False, estimand, adjust, cluster)
    return effects_table(
        covariate.decode(present), [own.effect(level, interval) for own in estimates]
    ), warnings


def _choose(
    subgroups: Subgroups, code: int, runs: Partitioned[list[Matches]]
) -> Partitioned[Targets]:
    return runs.map(Targets.matched, subgroups.rows.map(lambda coded: coded[1] == code))


def effects_table(labels: pl.Series, effects: list[Effect]) -> pl.DataFrame:
    ratios = _RATIOS if any(e.risk_ratio is not None for e in effects) else ()
    schema = {"n": pl.Int64, **dict.fromkeys(_FIGURES + ratios, pl.Float64), "note": pl.String}
    frame = pl.DataFrame([{name: asdict(e)[name] for name in schema} for e in effects], schema)
    name = make_room([labels.name], frame.columns).get(labels.name, labels.name)
    return frame.insert_column(0, labels.alias(name))
