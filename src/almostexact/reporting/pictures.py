"""The report's figures, drawn once as SVG, for the page and for files of their own."""

import base64
import html
import io
import warnings
from typing import TYPE_CHECKING, NamedTuple

from almostexact.reporting import figures
from almostexact.reporting.confidential import FEWEST_SHOWN
from almostexact.reporting.summary import Summary
from almostexact.runtime import progress
from almostexact.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CAPTIONS = {
    "flow": "What became of the input's rows. A matched unit has no weight in the ATT if it is in no "
    "treated unit's group.",
    "distribution": "The covariate in which the arms differed most before matching. For a quantity, "
    "the end bars hold the tails.",
    "pooled_cates": "The adjusted ATT in each level, with its 95% interval. Each p tests whether a "
    "covariate's levels have equal effects.",
    "importance": "The share of importance that a match gives up by ignoring the covariate.",
    "matched_on": "Important covariates are kept for all or most units; the weakest go first.",
    "balance": "The difference between the arms in standard deviations. Left of the dotted "
    "line is good.",
    "overlap": "The propensity score in each arm. Where only one arm has units, the data cannot "
    "show an effect. Thin lines part the strata.",
    "survival": "Weighted Kaplan-Meier curves, without adjustment. The bands are 95% intervals for "
    "each curve at each time; they can overlap where the arms do differ.",
    "cates": "Each treated unit's group effect, which is noisy in a small group. The end bars "
    "hold the tails.",
    "subgroups": "The adjusted effect in each subgroup. With many subgroups, some differ by chance.",
    "tradeoff": "The effect and its 95% interval when only matches up to the loss shown are used.",
}


class Picture(NamedTuple):
    name: str  # for its file
    title: str
    caption: str
    svg: bytes

    def as_html(self) -> str:
        source = "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()
        words = f"<figcaption>{html.escape(self.caption)}</figcaption>"
        return f'<figure><img alt="{html.escape(self.title)}" src="{source}">{words}</figure>'


def pictures(study: Study, summary: Summary, confidential: bool, by: str | None) -> list[Picture]:
    wanted = [
        (kind, place, outcome)
        for kind in _kinds(study, summary, confidential, by)
        for place, outcome in enumerate(study.options.events if kind == "survival" else [None])
    ]
    drawn, fewest = list[Picture](), FEWEST_SHOWN if confidential else 0
    for kind, place, outcome in wanted:
        progress.advance("Drawing the report", len(drawn), len(wanted))
        if kind == "flow":
            figure, cautions = figures.flow(study, summary, "att", None), list[str]()
        else:
            own = by if kind == "subgroups" else None
            figure, cautions = figures.draw(study, kind, "att", own, fewest, outcome)
        pooled = kind == "cates" and figures.pools_cates(study, summary["outcome"])
        caption = " ".join([CAPTIONS["pooled_cates" if pooled else kind], *cautions])
        name = f"{kind}_{place + 1}" if place else kind
        drawn.append(Picture(name, figure.get_suptitle(), caption, _svg(figure)))
    progress.advance("Drawing the report", 1, 1)
    return drawn


def _kinds(study: Study, summary: Summary, confidential: bool, by: str | None) -> list[str]:
    left_out = {"distribution"} if confidential else set()
    if not (summary["effects"] and summary["groups"]):
        left_out.update(figures.NEED_OUTCOME)
    elif by is None and (
        figures.usual_subgroups(study) is None or figures.pools_cates(study, summary["outcome"])
    ):
        left_out.add("subgroups")
    if study.rows is None and by is None:
        left_out.update(figures.NEED_ROWS)
    if study.options.propensity is None:
        left_out.add("overlap")
    return [kind for kind in figures.KINDS if kind not in left_out]


def _svg(figure: "Figure") -> bytes:
    import matplotlib

    drawing = io.BytesIO()
    # Text stays text, so the browser's fonts draw any script that matplotlib's lack.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(
            drawing, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    return drawing.getvalue()
