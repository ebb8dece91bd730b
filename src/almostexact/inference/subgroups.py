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
from almostexact.inference.heterogeneity import compared_effects
from almostexact.inference.questions import Question
from almostexact.inference.weights import Targets
from almostexact.matching.matches import Matches
from almostexact.options import DEFAULT_BINS
from almostexact.reading.table import make_room
from almostexact.runtime.arrays import Bools, Ints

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
        if by in (options.treatment, *options.outcomes, *options.events.values()):
            role = "treatment" if by == options.treatment else "outcome"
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
    question: Question,
    among: Partitioned[Bools] | bool = True,
) -> tuple[pl.DataFrame, list[str]]:
    """A row for each subgroup, and warnings.

    A subgroup's effect averages over its own matched units, with whatever donors they have.
    """
    covariate, warnings = subgroups.covariate, []
    if not subgroups.matched_on:
        estimation = replace(estimation, extra=(covariate, subgroups.rows))
        warnings.append(
            f"Units were not matched on {covariate.name}, so each subgroup is compared with units of "
            f"all subgroups{'; only regression corrects for that' if question.adjust else ''}. Match "
            f"again with {option('exact', [covariate.name])} to compare like with like."
        )
    present = np.arange(covariate.size + covariate.has_missing)
    choices = [partial(_choose, subgroups, among, code) for code in present.tolist()]
    effects, p_value = compared_effects(estimation, choices, question)
    return effects_table(covariate.decode(present), effects, p_heterogeneity=p_value), warnings


def _choose(
    subgroups: Subgroups,
    among: Partitioned[Bools] | bool,
    code: int,
    runs: Partitioned[list[Matches]],
) -> Partitioned[Targets]:
    return targets_among(
        subgroups.rows.map(lambda coded, rows: (coded[1] == code) & rows, among), runs
    )


def targets_among(
    rows: Partitioned[Bools] | bool, runs: Partitioned[list[Matches]]
) -> Partitioned[Targets]:
    return runs.map(Targets.matched, rows)


def effects_table(labels: pl.Series, effects: list[Effect], **more: object) -> pl.DataFrame:
    """`more` has further columns of figures, each a list or one for all rows."""
    differences = [own for own in effects if own.scale == "difference"]
    ratios = _RATIOS if any(own.risk_ratio is not None for own in differences) else ()
    horizon = ("horizon",) if any(own.horizon is not None for own in effects) else ()
    figures = dict.fromkeys(_FIGURES + ratios + horizon, pl.Float64)
    schema = {"n": pl.Int64, **figures, "note": pl.String}
    frame = pl.DataFrame([{name: asdict(e)[name] for name in schema} for e in effects], schema)
    frame = frame.with_columns(
        pl.Series(name, own if isinstance(own, list) else [own] * len(effects), pl.Float64)
        for name, own in more.items()
    )
    name = make_room([labels.name], frame.columns).get(labels.name, labels.name)
    return frame.insert_column(0, labels.alias(name))
