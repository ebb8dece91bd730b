"""Give each plot its table."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from almostexact.diagnostics.balance import balances
from almostexact.diagnostics.curves import Curves
from almostexact.diagnostics.overlap import Overlap
from almostexact.errors import InputError, option
from almostexact.inference.effects import WHOM
from almostexact.inference.outcome import GroupMoments
from almostexact.inference.questions import Question
from almostexact.inference.subgroups import Subgroups, subgroup_effects
from almostexact.inference.tradeoff import tradeoff
from almostexact.inference.weights import ARMS
from almostexact.matching.main_groups import MainGroups
from almostexact.reporting import tables
from almostexact.reporting.confidential import public_levels
from almostexact.reporting.edges import shown_levels
from almostexact.reporting.explain import averaged
from almostexact.reporting.flow import flow_of
from almostexact.reporting.summary import Summary, summary_of
from almostexact.runtime.arrays import Floats
from almostexact.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NEED_OUTCOME = ("survival", "cates", "subgroups", "tradeoff")
KINDS = ("flow", "balance", "distribution", "overlap", "importance", "matched_on", *NEED_OUTCOME)
NEED_ROWS = ("distribution", "overlap", "subgroups", "tradeoff")
_POOLED_OVER = 3  # covariates
_MOST_CATES = 20_000  # that an engine brings to the driver


def draw(
    study: Study,
    kind: str,
    estimand: str,
    by: str | None = None,
    fewest: int = 0,
    outcome: str | None = None,
    covariate: str | None = None,
) -> tuple["Figure", list[str]]:
    """The figure, and warnings. With `fewest`, it shows nothing of fewer units."""
    from almostexact.reporting import distribution_plot, plots

    for name, value, own in (("by", by, "subgroups"), ("covariate", covariate, "distribution")):
        if value is not None and kind != own:
            raise InputError(
                f"{option(name)} is for the plot of {own}, not of {kind}. Leave it out."
            )
    if kind == "flow":
        return flow(study, summary_of(study), estimand, outcome), []
    if kind == "distribution":
        return distribution_plot.distribution(study, estimand, covariate), []
    if kind == "balance":
        return plots.balance(balances(study, [estimand])[0]), []
    if kind == "overlap":
        return plots.overlap(Overlap.of(study.design, estimand), estimand, fewest), []
    if kind not in NEED_OUTCOME:
        return getattr(plots, kind)(_inputs(study)), []
    name = study.outcome_name(outcome, f"The plot of {kind}")
    if kind == "survival":
        return _survival(study, name, estimand, fewest), []
    question, words = study.settled(Question(estimand), name), averaged(study, name)
    if kind == "tradeoff":
        table = _spaced(tradeoff(study.estimation(outcome=name), question), fewest)
        return plots.tradeoff(table, estimand, words), []
    if kind == "cates" and pools_cates(study, name):
        names = _few_levels(study)[:_POOLED_OVER]
        each = {own: _subgroups(study, own, question, name, fewest)[0] for own in names}
        risk = words if name in study.options.events else f"risk of {name}"
        return plots.pooled_cates(each, study.effects([question], name)[0].estimate, risk), []
    if kind == "cates":
        cates, sampled = _cates(study, name, estimand)
        return plots.cates(cates, words, WHOM[estimand], sampled, fewest), []
    by = usual_subgroups(study) if by is None else by
    if by is None:
        raise InputError(
            f"No covariate has 2 to 10 levels. Name the subgroups' column with {option('by')}."
        )
    table, cautions = _subgroups(study, by, question, name, fewest)
    return plots.subgroups(table, by, estimand, words), cautions


def flow(study: Study, summary: Summary, estimand: str, outcome: str | None) -> "Figure":
    """The arms are named as in `summary`, which may withhold their labels."""
    from almostexact.reporting import flow_plot

    name = study.outcome_name(outcome) if outcome or study.options.outcome else None
    return flow_plot.flow(flow_of(study, summary, estimand, name))


def pools_cates(study: Study, outcome: str) -> bool:
    """In a small group a difference in risk is -1, 0 or 1, so their histogram would say nothing."""
    if study.rows is None or not study.design.counts.groups or not _few_levels(study):
        return False
    return outcome in study.options.events or study.estimation(outcome=outcome).outcome.binary


def _subgroups(
    study: Study, by: str, question: Question, outcome: str, fewest: int
) -> tuple[pl.DataFrame, list[str]]:
    subgroups = Subgroups.of(study.design, by)
    table, cautions = subgroup_effects(study.estimation(outcome=outcome), subgroups, question)
    if (covariate := subgroups.covariate).cuts is not None:
        labels = pl.Series(shown_levels(covariate, study.options), dtype=pl.String)
        if fewest and not (public := public_levels(study.design, subgroups)).equals(
            covariate.levels
        ):
            labels = public
        table = table.replace_column(0, table.to_series().replace(covariate.levels, labels))
    return table.filter(pl.col("n") >= fewest), cautions


def _survival(study: Study, name: str, estimand: str, fewest: int) -> "Figure":
    from almostexact.reporting.survival_plot import survival

    if name not in study.options.events:
        raise InputError(
            f"The plot of survival is for a time to an event, and {name} is none. Match again with "
            f"{option('event')} naming the column of events."
        )
    curves = Curves.of(study.estimation(outcome=name), estimand)
    return survival(curves, name, study.options.events[name], estimand, fewest)


def _cates(study: Study, outcome: str, estimand: str) -> tuple[Floats, bool]:
    """Those of the matched units' groups, and whether they are only a sample."""
    if study.results.some_cates is not None and estimand == "att":
        units = study.estimates([Question()])[0].sums[0].units
        return study.results.some_cates, len(study.results.some_cates) < units
    design = study.design
    units = sum(design.counts.statuses[int(arm), 0] for arm in ARMS[estimand])
    every = 1 if design.sharded is None else 1 + units // _MOST_CATES
    cates = design.main_groups.map(
        _own_cates, tables.outcome_moments(study, outcome), estimand, every
    )
    return np.concatenate(design.backend.parts(cates, "Collecting")), every > 1


def _own_cates(main: MainGroups, moments: list[GroupMoments], estimand: str, every: int) -> Floats:
    groups = main.of_row[main.matched & np.isin(main.runs[0].data.treated, ARMS[estimand])]
    cates = main.by_group(own.differences for own in moments)[groups[::every]]
    return cates[~np.isnan(cates)]


def _spaced(table: pl.DataFrame, fewest: int) -> pl.DataFrame:
    """Two estimates that differ by a few units would give those away. The last is always kept."""
    kept, above = [], None
    for k, units in reversed(list(enumerate(table["n"]))):
        if units >= fewest and (above is None or above - units >= fewest):
            kept.append(k)
            above = units
    return table[kept[::-1]]


def _inputs(study: Study) -> pl.DataFrame:
    """The table of covariates, without the propensity stratum."""
    table = tables.covariates(study)
    return table if study.options.propensity is None else table.head(-1)


def _few_levels(study: Study) -> list[str]:
    """Such covariates, the most important first."""
    few = _inputs(study).filter(pl.col("levels").is_between(2, 10), ~pl.col("screened"))
    return few.sort("loss", descending=True, maintain_order=True)["covariate"].to_list()


def usual_subgroups(study: Study) -> str | None:
    return next(iter(_few_levels(study)), None)
