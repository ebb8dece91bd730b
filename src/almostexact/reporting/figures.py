"""Give each plot its table."""

from typing import TYPE_CHECKING

import polars as pl

from almostexact.errors import InputError, option
from almostexact.estimation.effects import WHOM
from almostexact.estimation.study import Study
from almostexact.estimation.subgroups import subgroup_effects, subgroups_of
from almostexact.estimation.tradeoff import tradeoff
from almostexact.reporting import tables
from almostexact.reporting.confidential import public_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("importance", "matched_on", "balance", "cates", "subgroups", "tradeoff")
NEED_OUTCOME = KINDS[3:]


def draw(
    study: Study, kind: str, estimand: str, by: str | None = None, fewest: int = 0
) -> tuple["Figure", list[str]]:
    """The figure, and warnings. With `fewest`, it shows nothing of fewer units."""
    from almostexact.reporting import plots

    if by is not None and kind != "subgroups":
        raise InputError(
            f"{option('by')} is for the plot of subgroups, not of {kind}. Leave it out."
        )
    if kind == "balance":
        return plots.balance(study.balance(estimand)), []
    if kind not in NEED_OUTCOME:
        return getattr(plots, kind)(tables.covariates(study)), []
    study.require_outcome(f"The plot of {kind}")
    outcome, shown = str(study.options.outcome), study.shown
    if kind == "tradeoff":
        return plots.tradeoff(
            _spaced(tradeoff(study, estimand, True), fewest), estimand, outcome
        ), []
    if kind == "cates":
        groups = shown.of_row[shown.matched & study.weighting.roles(estimand)[0]]
        return plots.cates(
            shown.by_group(lambda run: run.cates)[groups], outcome, WHOM[estimand], fewest=fewest
        ), []
    by = usual_subgroups(study) if by is None else by
    if by is None:
        raise InputError(
            f"No covariate has 2 to 10 levels. Name the subgroups' column with {option('by')}."
        )
    table, cautions = subgroup_effects(study, by, estimand, True, None, 0.95)
    if fewest and (covariate := subgroups_of(study, by)[0]).cuts is not None:
        labels = table.to_series().replace(covariate.levels, public_levels(covariate))
        table = table.replace_column(0, labels)
    return plots.subgroups(table.filter(pl.col("n") >= fewest), by, estimand, outcome), cautions


def _spaced(table: pl.DataFrame, fewest: int) -> pl.DataFrame:
    """Two estimates that differ by a few units would give those away. The last is always kept."""
    kept, above = [], None
    for k, units in reversed(list(enumerate(table["n"]))):
        if units >= fewest and (above is None or above - units >= fewest):
            kept.append(k)
            above = units
    return table[kept[::-1]]


def usual_subgroups(study: Study) -> str | None:
    """The most important covariate that has few levels."""
    few = tables.covariates(study).filter(pl.col("levels").is_between(2, 10), ~pl.col("screened"))
    return (
        None
        if few.is_empty()
        else few.sort("loss", descending=True, maintain_order=True)["covariate"][0]
    )
