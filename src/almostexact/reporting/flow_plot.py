"""The flow diagram. Its coordinates are inches from the top left."""

import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from almostexact.reporting.flow import Counts, Flow
from almostexact.reporting.plots import BLUE, GREY, PLAIN, label_text

_WIDTH, _COLUMN, _LINE, _SPACE = 5.6, 2.65, 0.16, 0.16
_LEFTS = (0.05, _WIDTH - _COLUMN - 0.05)
_STEM = 0.25  # from a column's left edge to its arrows


def flow(found: Flow) -> Figure:
    figure = Figure()
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    middle = _WIDTH / 2
    top = _box(axes, middle - _COLUMN / 2, 0.45, _COLUMN, ["Input rows", f"n = {found.rows:,}"])
    fork = _left_out(axes, middle, top, _COLUMN - _STEM, found.of_no_arm) + _SPACE
    stems = [left + _STEM for left in _LEFTS]
    for xs, ys in (([middle, middle], [top, fork]), (stems, [fork, fork])):
        axes.plot(xs, ys, color="#444", linewidth=0.9)
    top = fork
    for steps in zip(*found.arms, strict=True):
        below = 1.3 * _SPACE + max(
            _left_out(axes, stem, top, _COLUMN - _STEM - 0.2, step.left_out)
            for stem, step in zip(stems, steps, strict=True)
        )
        for left, stem, step in zip(_LEFTS, stems, steps, strict=True):
            _arrow(axes, (stem, top), (stem, below))
            end = _box(
                axes, left, below, _COLUMN, [label_text(step.name, 36), f"n = {step.units:,}"]
            )
        top = end
    figure.set_size_inches(_WIDTH, height := top + 0.1)
    axes.set(xlim=(0, _WIDTH), ylim=(height, 0))
    figure.suptitle(
        "Flow of units", x=0.01, y=1 - 0.06 / height, ha="left", fontsize=12, fontweight="bold"
    )
    return figure


def _left_out(axes: Axes, stem: float, top: float, width: float, counts: Counts) -> float:
    """A box beside an arrow, if any unit left. Gives its lower edge."""
    lines = [
        line for reason, n in counts.items() if n for line in textwrap.wrap(f"{reason}: {n:,}", 34)
    ]
    if not lines:
        return top
    end = _box(axes, stem + 0.2, top + _SPACE, width, lines, aside=True)
    level = (top + _SPACE + end) / 2
    _arrow(axes, (stem, level), (stem + 0.2, level))
    return end


def _box(
    axes: Axes, left: float, top: float, width: float, lines: list[str], aside: bool = False
) -> float:
    height = _LINE * len(lines) + 0.12
    colours = {"facecolor": "white" if aside else "#edf4f9", "edgecolor": GREY if aside else BLUE}
    axes.add_patch(Rectangle((left, top), width, height, linewidth=0.9, **colours))  # type: ignore[arg-type]
    x, side, size = (left + 0.06, "left", 8) if aside else (left + width / 2, "center", 9)
    axes.text(x, top + height / 2, "\n".join(lines), ha=side, va="center", fontsize=size, **PLAIN)
    return top + height


def _arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    style = {"arrowstyle": "-|>", "color": "#444", "linewidth": 0.9, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=style)
