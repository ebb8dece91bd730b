"""The report: one HTML file that needs nothing else."""

import base64
import hashlib
import html
import io
import warnings
from importlib import resources
from typing import TYPE_CHECKING

from almostexact.comparisons import Comparisons
from almostexact.diagnostics.sensitivity import sensitivity
from almostexact.errors import listing, shorten
from almostexact.reporting import browser, figures, findings, methods, overview, text
from almostexact.reporting.confidential import FEWEST_SHOWN, confidential_summary
from almostexact.reporting.document import Points, Section, as_html
from almostexact.reporting.summary import Summary, of_each_outcome, summary_of
from almostexact.runtime import progress
from almostexact.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CAPTIONS = {
    "importance": "The share of importance that a match gives up by ignoring the covariate.",
    "matched_on": "Important covariates are kept for all or most units; the weakest go first.",
    "balance": "The gap between the arms in standard deviations. Left of the dotted line is good.",
    "overlap": "The propensity score in each arm. Where only one arm has units, the data cannot "
    "show an effect. Thin lines part the strata.",
    "survival": "Weighted Kaplan-Meier curves, without adjustment. The bands are 95% intervals for "
    "each curve at each time; they can overlap where the arms do differ.",
    "cates": "Each treated unit's group effect, which is noisy in a small group. The end bars "
    "hold the tails.",
    "subgroups": "The adjusted effect in each subgroup. With many subgroups, some differ by chance.",
    "tradeoff": "The effect and its 95% interval when only matches up to the loss shown are used.",
}


def _asset(name: str) -> str:
    return resources.files("almostexact.reporting").joinpath("page", name).read_text("utf-8")


def render(study: Study | Comparisons, confidential: bool = False, by: str | None = None) -> str:
    if isinstance(study, Comparisons):
        return _of_arms(study, confidential, by)
    summary = summary_of(study)
    found = None if confidential else browser.browser_of(study, summary)
    shown = confidential_summary(summary) if confidential else summary
    body = _opening(shown, findings.finding(shown)) + _results(study, shown, confidential, by, "h2")
    if found is None or summary["groups"]:
        body += _groups(found and [found.sampled], found and found.data)
    return _document(shown, body + _closing(shown, [methods.paragraph(shown)], shown["notices"]))


def _of_arms(study: Comparisons, confidential: bool, by: str | None) -> str:
    shown = overview.overview_of(study)
    if confidential:
        shown = overview.with_arms(shown, list(map(confidential_summary, shown["arms"].values())))
    body = _opening(shown, overview.finding(shown)) + as_html(overview.comparisons(shown), "h2")
    said, data, room = [], [], browser.MOST_BYTES // len(study.studies)
    for own, (label, summary) in zip(study.studies, shown["arms"].items(), strict=True):
        heading = f"{shown['treatment']} = {label}, against {shown['control_label']}"
        body += as_html([Section(heading, [findings.finding(summary)])], "h2")
        body += _results(own, summary, confidential, by, "h3")
        if not confidential:
            found = browser.browser_of(own, summary, room)
            said.append(f"{label}: {found.sampled}")
            data.append(found.data | {"arm": shorten(label)})
    arms = shown["arms"].values()
    paragraphs = [*map(methods.paragraph, arms), methods.SEVERAL_ARMS]
    notices = overview.by_arm(list(shown["arms"]), [own["notices"] for own in arms])
    return _document(shown, body + _groups(said, data) + _closing(shown, paragraphs, notices))


def _results(
    study: Study, summary: Summary, confidential: bool, by: str | None, heading: str
) -> str:
    sections = []
    for own in of_each_outcome(summary) if summary["groups"] else ():
        effects, hidden = findings.effects(own), sensitivity(study, "att", own["outcome"])
        sections.append(Section(effects.title, [*effects.parts, str(hidden)]))
    pictures = "".join(_plots(study, summary, confidential, by))
    body = as_html([*sections, text.who(summary), text.matched_on(summary)], heading)
    return f'{body}<{heading}>Plots</{heading}><div class="plots">{pictures}</div>'


def _groups(said: list[str] | None, data: object) -> str:
    if not said:
        left_out = (
            "This report is for a confidential study. It leaves out all row-level data: the groups, "
            "their members, notes that quote the data, and any value, label, subgroup or bar of "
            f"under {FEWEST_SHOWN} units."
        )
        return as_html([Section("Matched groups", [left_out])], "h2")
    script = f'<script type="application/json" id="data">{browser.as_script(data)}</script>'
    return as_html([Section("Matched groups", said)], "h2") + _asset("browser.html") + script


def _document(summary: Summary, body: str) -> str:
    script = _asset("browser.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{html.escape(_title(summary))}</title><style>{_asset('style.css')}</style></head>\n"
        f"<body><main>{body}</main><script>{script}</script></body></html>\n"
    )


def _title(summary: Summary) -> str:
    treatment, outcome = shorten(summary["treatment"]), summary["settings"]["outcome"]
    outcome = listing(outcome, 3) if isinstance(outcome, list) else outcome
    return (
        f"The effect of {treatment} on {shorten(outcome)}"
        if outcome
        else f"Matching on {treatment}"
    )


def _opening(summary: Summary, finding: str) -> str:
    parts = [
        f'<p class="kicker">{html.escape(text.title(summary))}</p>',
        f"<h1>{html.escape(_title(summary))}</h1>",
    ]
    if summary["warnings"]:
        warned = as_html([Section("Warnings", [Points(summary["warnings"])])], "h2")
        parts.append(f'<aside class="warnings">{warned}</aside>')
    return "".join([*parts, f'<p class="finding">{html.escape(finding)}</p>'])


def _plots(study: Study, summary: Summary, confidential: bool, by: str | None) -> list[str]:
    kinds = list(figures.KINDS)
    if not (summary["effects"] and summary["groups"]):
        kinds = [kind for kind in kinds if kind not in figures.NEED_OUTCOME]
    if study.rows is None and by is None:
        kinds = [kind for kind in kinds if kind not in figures.NEED_ROWS]
    if study.options.propensity is None:
        kinds = [kind for kind in kinds if kind != "overlap"]
    by = figures.usual_subgroups(study) if by is None else by
    kinds = [kind for kind in kinds if by or kind != "subgroups"]
    wanted = [
        (kind, outcome)
        for kind in kinds
        for outcome in (study.options.events if kind == "survival" else [study.options.outcome])
    ]
    drawn: list[str] = []
    for kind, outcome in wanted:
        progress.advance("Drawing the report", len(drawn), len(wanted))
        fewest = FEWEST_SHOWN if confidential else 0
        figure, cautions = figures.draw(
            study, kind, "att", by if kind == "subgroups" else None, fewest, outcome
        )
        drawn.append(picture(figure, " ".join([CAPTIONS[kind], *cautions])))
    progress.advance("Drawing the report", 1, 1)
    return drawn


def picture(figure: "Figure", caption: str) -> str:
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
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    title = html.escape(figure.get_suptitle())
    words = f"<figcaption>{html.escape(caption)}</figcaption>"
    return f'<figure><img alt="{title}" src="{source}">{words}</figure>'


def _closing(summary: Summary, paragraphs: list[str], notices: list[str]) -> str:
    sections = [Section("Methods", paragraphs)]
    if notices:
        sections.append(Section("Notes", [Points(notices)]))
    calls = filter(None, [methods.command(summary), methods.python_call(summary)])
    repeat = "".join(f"<pre>{html.escape(call)}</pre>" for call in calls)
    return f'{as_html(sections, "h2")}<h2>To repeat this run</h2><div class="calls">{repeat}</div>'
