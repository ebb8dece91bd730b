"""Effects within the levels of a column."""

from dataclasses import asdict, replace

import numpy as np
import polars as pl

from almostexact.encoding.encode import rule_for
from almostexact.encoding.levels import encode_column, tidy
from almostexact.encoding.sample import Covariate
from almostexact.errors import InputError, option
from almostexact.estimation.effects import Effect
from almostexact.estimation.study import Study
from almostexact.options import DEFAULT_BINS
from almostexact.reading.table import make_room
from almostexact.runtime.arrays import Ints

MOST_SUBGROUPS = 100
_FIGURES = ("estimate", "se", "ci_low", "ci_high", "p_value")
_RATIOS = ("risk_ratio", "risk_ratio_low", "risk_ratio_high")


def subgroup_effects(
    study: Study, by: str, estimand: str, adjust: bool, cluster: str | None, level: float
) -> tuple[pl.DataFrame, list[str]]:
    """A row for each subgroup, and warnings.

    A subgroup's effect averages over its own matched units, with whatever donors they have.
    """
    study.require_outcome("An effect")
    covariate, codes = subgroups_of(study, by)
    warnings = []
    if by not in study.sample.names or study.analyses[0].screened[study.sample.names.index(by)]:
        study = replace(
            study, analyses=tuple(a.with_covariate(covariate, codes) for a in study.analyses)
        )
        warnings.append(
            f"Units were not matched on {by}, so each subgroup is compared with units of all "
            f"subgroups{'; only regression corrects for that' if adjust else ''}. Match again with "
            f"{option('exact', [by])} to compare like with like."
        )
    present = np.arange(covariate.size + covariate.has_missing)
    effects = [study.effect(estimand, adjust, cluster, level, codes == k) for k in present]
    return effects_table(covariate.decode(present), effects), warnings


def effects_table(labels: pl.Series, effects: list[Effect]) -> pl.DataFrame:
    ratios = _RATIOS if any(e.risk_ratio is not None for e in effects) else ()
    schema = {"n": pl.Int64, **dict.fromkeys(_FIGURES + ratios, pl.Float64), "note": pl.String}
    frame = pl.DataFrame([{name: asdict(e)[name] for name in schema} for e in effects], schema)
    name = make_room([labels.name], frame.columns).get(labels.name, labels.name)
    return frame.insert_column(0, labels.alias(name))


def subgroups_of(study: Study, by: str) -> tuple[Covariate, Ints]:
    column, options = study.table.column(by, "Subgroup column"), study.options
    if by in (options.treatment, options.outcome):
        raise InputError(
            f"{option('by')} names {by!r}, the {'outcome' if by == options.outcome else 'treatment'}. "
            "Subgroups must be set before treatment; name another column."
        )
    if by in study.sample.names:
        j = study.sample.names.index(by)
        covariate, codes = study.sample.covariates[j], study.sample.codes[j]
    else:
        rule = replace(rule_for(study.table, by, options), bins=DEFAULT_BINS)
        covariate, codes = encode_column(study.encoded.select(tidy(column)), rule)
    if covariate.size > MOST_SUBGROUPS:
        raise InputError(
            f"{option('by')} names {by!r}, which has {covariate.size:,} values. Group them into at "
            f"most {MOST_SUBGROUPS} first."
        )
    return covariate, codes
