"""The report: one HTML file that needs nothing else."""

import base64
import hashlib
import html
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

from almostexact import __version__
from almostexact.comparisons import Comparisons
from almostexact.diagnostics.sensitivity import sensitivity
from almostexact.errors import count, listing, shorten
from almostexact.reporting import browser, calls, findings, overview, table1, text, trust
from almostexact.reporting.confidential import FEWEST_SHOWN, confidential_summary
from almostexact.reporting.document import Points, Section, as_html
from almostexact.reporting.methods import Methods
from almostexact.reporting.pictures import Picture, pictures
from almostexact.reporting.summary import Summary, of_each_outcome, summary_of
from almostexact.study import Study

Parts = dict[str, str]  # of the page, by their names in its table of contents


class Report(NamedTuple):
    html: str
    pictures: Sequence[Sequence[Picture]]  # of each comparison
    methods: Methods


def _asset(name: str) -> str:
    return resources.files("almostexact.reporting").joinpath("page", name).read_text("utf-8")


def render(study: Study | Comparisons, confidential: bool = False, by: str | None = None) -> Report:
    if isinstance(study, Comparisons):
        return _of_arms(study, confidential, by)
    summary = summary_of(study)
    found = None if confidential else browser.browser_of(study, summary)
    shown = confidential_summary(summary) if confidential else summary
    drawn, methods = pictures(study, shown, confidential, by), _methods(study, [shown])
    parts = _results(study, shown, confidential, drawn, "h2")
    if found is None or summary["groups"]:
        parts["Groups"] = _groups(found and [found.sampled], found and found.data)
    checks = trust.as_html(list(trust.checks(study, shown)))
    opening = _opening(shown, findings.finding(shown), checks)
    page = _document(shown, opening, parts | _closing(shown, methods, shown["notices"]))
    return Report(page, [drawn], methods)


def _of_arms(study: Comparisons, confidential: bool, by: str | None) -> Report:
    shown = overview.overview_of(study)
    if confidential:
        shown = overview.with_arms(shown, list(map(confidential_summary, shown["arms"].values())))
    parts, checks, drawn = {"Effects": as_html(overview.comparisons(shown), "h2")}, "", []
    said, data, room = [], [], browser.MOST_BYTES // len(study.studies)
    for own, (label, summary) in zip(study.studies, shown["arms"].items(), strict=True):
        heading = f"{shown['treatment']} = {label}, against {shown['control_label']}"
        checks += (
            f"<h3>{html.escape(heading)}</h3>{trust.as_html(list(trust.checks(own, summary)))}"
        )
        drawn.append(pictures(own, summary, confidential, by))
        results = _results(own, summary, confidential, drawn[-1], "h3").values()
        opening = as_html([Section(heading, [findings.finding(summary)])], "h2")
        parts[f"Arm {label}"] = opening + "".join(results)
        if not confidential:
            found = browser.browser_of(own, summary, room)
            said.append(f"{label}: {found.sampled}")
            data.append(found.data | {"arm": shorten(label)})
    arms = list(shown["arms"].values())
    methods = _methods(study.studies[0], arms)
    notices = overview.by_arm(list(shown["arms"]), [own["notices"] for own in arms])
    parts |= {"Groups": _groups(said, data)} | _closing(shown, methods, notices)
    page = _document(shown, _opening(shown, overview.finding(shown), checks), parts)
    return Report(page, drawn, methods)


def _methods(study: Study, summaries: list[Summary]) -> Methods:
    recorded = study.source.provenance
    version = __version__ if recorded is None else recorded["versions"]["almostexact"]
    return Methods(summaries, study.options, version)


def _results(
    study: Study, summary: Summary, confidential: bool, drawn: Sequence[Picture], heading: str
) -> Parts:
    sections = []
    for place, own in enumerate(of_each_outcome(summary) if summary["groups"] else ()):
        effects = findings.effects(own)  # the first outcome's sensitivity is among the checks
        hidden = [str(sensitivity(study, "att", own["outcome"]))] if place else []
        sections.append(Section(effects.title, [*effects.parts, *hidden]))
    baseline = [] if confidential or study.rows is None else [table1.section(study, "att")]
    images = "".join(picture.as_html() for picture in drawn)
    return {
        "Effects": as_html(sections, heading),
        "Matching": as_html([text.who(summary), text.matched_on(summary)], heading),
        "Table 1": as_html(baseline, heading),
        "Plots": f'<{heading}>Plots</{heading}><div class="plots">{images}</div>',
    }


def _groups(said: list[str] | None, data: object) -> str:
    if not said:
        left_out = (
            "This report is for a confidential study. It leaves out all row-level data: the groups, "
            "their members, Table 1, notes that quote the data, and any value, label, subgroup or "
            f"bar of under {FEWEST_SHOWN} units."
        )
        return as_html([Section("Matched groups", [left_out])], "h2")
    script = f'<script type="application/json" id="data">{browser.as_script(data)}</script>'
    return as_html([Section("Matched groups", said)], "h2") + _asset("browser.html") + script


def _document(summary: Summary, opening: str, parts: Parts) -> str:
    named = list(enumerate(name for name, part in parts.items() if part))
    links = "".join(
        f'<a href="#part-{k}">{html.escape(shorten(name, 24))}</a>' for k, name in named
    )
    body = "".join(f'<section id="part-{k}">{parts[name]}</section>' for k, name in named)
    body = f'{opening}<nav aria-label="Contents">{links}</nav>{body}'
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


def _opening(summary: Summary, finding: str, checks: str) -> str:
    """No one can read the finding without seeing that there are warnings."""
    warnings, alert, warned = summary["warnings"], "", ""
    if warnings:
        kinds = dict.fromkeys(shorten(own.split(":")[0].split(". ")[0], 60) for own in warnings)
        noun = "warning" if len(warnings) == 1 else count(len(warnings), "warning")
        words = f"Read the {noun} below before you use this finding: {'; '.join(kinds)}."
        alert = f'<p class="alert">{html.escape(words)}</p>'
        listed = as_html([Section("Warnings", [Points(warnings)])], "h3")
        warned = f'<aside class="warnings">{listed}</aside>'
    return (
        f'<p class="kicker">{html.escape(text.title(summary))}</p>'
        f"<h1>{html.escape(_title(summary))}</h1>{alert}"
        f'<p class="finding">{html.escape(finding)}</p><h2>Can it be trusted?</h2>{warned}{checks}'
    )


def _closing(summary: Summary, methods: Methods, notices: list[str]) -> Parts:
    described = [
        Section("Methods", methods.paragraphs),
        Section("References", [Points(methods.references)]),
    ]
    bibtex = (
        f"<details><summary>As BibTeX</summary><pre>{html.escape(methods.bibtex())}</pre></details>"
    )
    written = filter(None, [calls.command(summary), calls.python_call(summary)])
    repeat = "".join(f"<pre>{html.escape(call)}</pre>" for call in written)
    return {
        "Methods": as_html(described, "h2") + bibtex,
        "Notes": as_html([Section("Notes", [Points(notices)])] if notices else [], "h2"),
        "To repeat": f'<h2>To repeat this run</h2><div class="calls">{repeat}</div>',
    }
