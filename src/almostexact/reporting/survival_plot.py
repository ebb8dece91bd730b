"""Weighted Kaplan-Meier curves, with their bands and the numbers at risk."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from almostexact.diagnostics.curves import Curves
from almostexact.reporting.plots import BLUE, ORANGE, PLAIN, frame, label_text, say_empty
from almostexact.runtime.arrays import Floats, Ints

_MOST_STEPS = 600
_ARMS = ((1, "treated", ORANGE), (0, "controls", BLUE))


def survival(curves: Curves, time: str, event: str, estimand: str, fewest: int = 0) -> Figure:
    """With `fewest`, steps are at round times, and none has fewer events or fewer left at risk."""
    table = curves.table
    figure, axes = frame(
        f"Survival, weighted for the {estimand.upper()}", label_text(time, 40), 4.0
    )
    axes.set_ylabel(f"Share without {label_text(event)}", **PLAIN)
    if not table.units.any():
        say_empty(axes, "No unit was matched.")
        return figure
    for arm, name, colour in _ARMS:
        times, places = _coarse_steps(curves, arm, fewest) if fewest else _steps(curves, arm)
        times = np.append(0, times)
        line, low, high = (
            np.append(1, own[arm, places]) for own in (table.survival, curves.low, curves.high)
        )
        axes.fill_between(times, low, high, step="post", color=colour, alpha=0.18, linewidth=0)
        axes.step(times, line, where="post", color=colour, label=name)
    axes.set_ylim(max(axes.get_ylim()[0], 0), 1.005)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False, loc="lower left")
    end = axes.dataLim.x1 or 1.0
    ticks = np.array(MaxNLocator(6).tick_values(0, end))
    axes.set_xlim(-0.06 * end, 1.04 * end)
    axes.set_xticks(ticks := ticks[ticks <= 1.04 * end])
    _at_risk(axes, curves, ticks, fewest)
    return figure


def _steps(curves: Curves, arm: int) -> tuple[Floats, Ints]:
    """The times of an arm's events and its last time, or an even choice of them."""
    table = curves.table
    places = np.flatnonzero((table.events[arm] > 0) | (table.times == table.last_times[arm]))
    places = places[np.unique(np.linspace(0, len(places) - 1, _MOST_STEPS).round().astype(int))]
    return table.times[places], places


def _coarse_steps(curves: Curves, arm: int, fewest: int) -> tuple[Floats, Ints]:
    table, kept, shown = curves.table, [], 0
    times = np.array(MaxNLocator(25).tick_values(0, table.times[-1]))
    places = np.searchsorted(table.times, times, "right") - 1
    events, left = table.units[arm, 1].cumsum(), np.append(table.units_at_risk[arm], 0)[1:]
    for k, place in enumerate(places):
        if place >= 0 and events[place] - shown >= fewest and left[place] >= fewest:
            kept.append(k)
            shown = events[place]
    return times[kept], places[kept]


def _at_risk(axes: Axes, curves: Curves, ticks: Floats, fewest: int) -> None:
    """Matched units, whatever their weights."""
    table, step = curves.table, max(fewest, 1)
    counts = np.pad(table.units_at_risk, [(0, 0), (0, 1)])[:, np.searchsorted(table.times, ticks)]
    under: dict[str, Any] = {
        "textcoords": "offset points",
        "fontsize": 9,
        "annotation_clip": False,
        "va": "top",
    }
    axes.annotate("Matched units at risk", (0, 0), (-40, -38), xycoords="axes fraction", **under)
    for line, (arm, name, colour) in enumerate(_ARMS):
        own = {"color": colour, **under}
        drop = -51 - 12 * line
        axes.annotate(name, (0, 0), (-40, drop), xycoords="axes fraction", **own)
        for tick, units in zip(ticks, counts[arm], strict=True):
            text = f"<{fewest}" if units < fewest else f"{step * round(units / step):,}"
            axes.annotate(
                text, (tick, 0), (0, drop), xycoords=axes.get_xaxis_transform(), ha="center", **own
            )
