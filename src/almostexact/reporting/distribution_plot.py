"""One covariate's distribution in each arm, before and after matching."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from almostexact.diagnostics.descriptions import Description, Sample, quantiles
from almostexact.errors import InputError, suggestion
from almostexact.reporting import table1
from almostexact.reporting.plots import BLUE, ORANGE, PLAIN, WIDTH, label_text
from almostexact.study import Study

_ARMS = ((1, "treated", ORANGE), (0, "controls", BLUE))


def distribution(study: Study, estimand: str, name: str | None) -> Figure:
    """By default, of the covariate in which the arms differed most."""
    found = table1.described(study, estimand)
    each = {own.covariate.name: own for own in found.covariates}
    if name is None:
        name = max(each, key=lambda own: np.nan_to_num(each[own].differences[0], nan=-1))
    if name not in each:
        raise InputError(
            f"{name!r} is not a covariate of this study. {suggestion(name, list(each), 'covariates')}"
        )
    own, label = each[name], label_text(study.source.variable_labels.get(name, name), 40)
    levels = min(own.covariate.size, table1.MOST_LEVELS) if own.powers is None else 0
    figure = Figure(figsize=(WIDTH, max(3.2, 1.6 + 0.3 * levels)), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    figure.suptitle(
        f"Distribution of {label}", x=0.01, ha="left", fontsize=12, fontweight="bold", **PLAIN
    )
    if own.powers is None:
        _bars(panels, own, table1.level_names(study, own))
    else:
        _histograms(panels, found.samples([name])[name], table1.column_type(study, name), label)
    for axes, title in zip(
        panels, ("Before matching", f"After, for the {estimand.upper()}"), strict=True
    ):
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def _bars(panels: Any, own: Description, names: list[str]) -> None:
    codes = table1.commonest(own, table1.MOST_LEVELS)
    lines = np.arange(len(codes))
    for axes, shares in zip(panels, np.nan_to_num(own.shares), strict=True):
        for arm, name, colour in _ARMS:
            axes.barh(lines + 0.2 - 0.4 * arm, shares[arm, codes], 0.38, color=colour, label=name)
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.set_xlabel("Share of the arm")
    panels[0].set_yticks(lines, [label_text(names[code], 20) for code in codes], **PLAIN)
    panels[0].invert_yaxis()


def _histograms(panels: Any, samples: list[list[Sample]], dtype: pl.DataType, label: str) -> None:
    """The end bars hold the tails."""
    values = np.sort(np.concatenate([own for own, _ in samples[0]]))
    low, high = np.nan_to_num(quantiles((values, np.ones(len(values))), (0.005, 0.995)))
    whole = np.array_equal(values, values.round())
    steps = MaxNLocator(24, integer=whole, steps=[1, 2, 5, 10])
    edges = np.array(steps.tick_values(low, high + whole if high > low else low + 1))
    for axes, stage in zip(panels, samples, strict=True):
        for arm, name, colour in _ARMS:
            own, weights = stage[arm]
            sums = np.histogram(np.clip(own, edges[0], edges[-1]), edges, weights=weights)[0]
            shares = sums / (weights.sum() or 1)
            axes.stairs(shares, edges, fill=True, color=colour, alpha=0.25)
            axes.stairs(shares, edges, color=colour, linewidth=1.2, label=name)
        axes.set_xlabel(label_text(label), **PLAIN)
        axes.xaxis.set_major_locator(MaxNLocator(2 if dtype.is_temporal() else 4))
        if dtype.is_temporal():
            ticks = np.quantile(edges, [0.2, 0.8]).clip(low, high)
            axes.set_xticks(ticks, [table1.moment_text(tick, dtype)[:10] for tick in ticks])
    panels[0].set_ylabel("Share of the arm")
    panels[0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
