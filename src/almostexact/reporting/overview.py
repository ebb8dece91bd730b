"""The summary of a study with several arms, as plain data and in words."""

import json
from dataclasses import replace
from typing import Any

from almostexact.comparisons import ARM, Comparisons
from almostexact.diagnostics.checks import warnings_of
from almostexact.errors import count, shorten
from almostexact.inference.effects import Effect, estimate_text, interval_text, p_text
from almostexact.inference.questions import Question
from almostexact.reporting import text
from almostexact.reporting.confidential import WITHHELD
from almostexact.reporting.document import Grid, Points, Section
from almostexact.reporting.findings import as_effect, with_interval
from almostexact.reporting.summary import Summary, summary_of

_POPULATIONS = {"att": "its own units (ATT)", "atc": "the controls (ATC)"}


def overview_of(study: Comparisons) -> Summary:
    """`arms` has the summary of each comparison."""
    if study.results.summary is None:
        arms = [summary_of(own) for own in study.studies]
        shared = ("rows", "file", "method", "treatment", "control_label", "outcome")
        found = {key: arms[0][key] for key in shared} | {
            "comparisons": {name: _compared(study, name) for name in study.options.outcomes},
            "warnings": warnings_by_arm(study, "att"),
            "settings": arms[0]["settings"] | {"treated": None},
            "arms": dict(zip(study.labels, arms, strict=True)),
        }
        study.results.summary = json.loads(json.dumps(found, allow_nan=False))
    return study.results.summary


def _compared(study: Comparisons, outcome: str) -> dict[str, list[dict[str, Any]]]:
    scale, found = "hazard" if outcome in study.options.events else "difference", {}
    for estimand in _POPULATIONS:
        rows = study.effects(Question(estimand, scale=scale), outcome).to_dicts()
        found[estimand] = [
            row | {ARM: label, "scale": scale}
            for label, row in zip(study.labels, rows, strict=True)
        ]
    return found


def warnings_by_arm(study: Comparisons, estimand: str) -> list[str]:
    return by_arm(study.labels, [warnings_of(own, estimand) for own in study.studies])


def by_arm(labels: list[str], texts: list[list[str]]) -> list[str]:
    """What holds for every arm is said once, and the rest with its arm."""
    shared = [own for own in texts[0] if all(own in others for others in texts)]
    pairs = zip(labels, texts, strict=True)
    return shared + [
        f"{own} (Arm {shorten(arm)}.)" for arm, its in pairs for own in its if own not in shared
    ]


def with_arms(overview: Summary, arms: list[Summary]) -> Summary:
    """The same, with other summaries of its arms: their labels and warnings may be withheld."""
    labels = [
        f"{k} {WITHHELD}" if own["treated_label"] == WITHHELD else label
        for k, (label, own) in enumerate(zip(overview["arms"], arms, strict=True), 1)
    ]
    comparisons = {
        name: {
            estimand: [row | {ARM: label} for label, row in zip(labels, rows, strict=True)]
            for estimand, rows in tables.items()
        }
        for name, tables in overview["comparisons"].items()
    }
    return overview | {
        "control_label": arms[0]["control_label"],
        "comparisons": comparisons,
        "warnings": by_arm(labels, [own["warnings"] for own in arms]),
        "settings": arms[0]["settings"] | {"treated": None},
        "arms": dict(zip(labels, arms, strict=True)),
    }


def finding(overview: Summary) -> str:
    arms, control = overview["arms"], f"{overview['treatment']} = {overview['control_label']}"
    opening = f"Each of {count(len(arms), 'arm')} was matched to the control arm, {control}."
    if not overview["comparisons"]:
        return f"{opening} No outcome was given, so there are no effects."
    rows = overview["comparisons"][overview["outcome"]]["atc"]
    known = [(row[ARM], effect) for row in rows if (effect := _effect(row)).se is not None]
    if not known:
        return f"{opening} Too few controls were matched to every arm for a common effect."
    what = "hazard ratio for" if rows[0]["scale"] == "hazard" else "effect on"
    figures = "; ".join(f"{with_interval(effect)} for {shorten(arm)}" for arm, effect in known)
    return (
        f"{opening} Among the {count(known[0][1].n, 'control')} matched to every arm, the estimated "
        f"{what} {overview['outcome']} is {figures}."
    )


def _effect(row: dict[str, Any]) -> Effect:
    return as_effect(row, estimand="att", adjusted=True, level=0.95)


def comparisons(overview: Summary) -> list[Section]:
    found = []
    for name, tables in overview["comparisons"].items():
        lines, notes = [], []
        for estimand, rows in tables.items():
            for k, row in enumerate(rows):
                effect = _effect(row)
                joint = replace(effect, ci_low=row["joint_low"], ci_high=row["joint_high"])
                lines.append(
                    [
                        "" if k else _POPULATIONS[estimand],
                        shorten(row[ARM], 16),
                        f"{effect.n:,}",
                        "-" if effect.estimate is None else estimate_text(effect, effect.estimate),
                        interval_text(effect),
                        interval_text(joint),
                        "-"
                        if row["p_joint"] is None
                        else p_text(row["p_joint"]).removeprefix("= "),
                    ]
                )
                notes += [f"{shorten(row[ARM])}: {effect.note}"] if effect.note else []
        header = [
            "effect on",
            "arm",
            "units",
            "adjusted",
            "95% interval",
            "joint interval",
            "joint p",
        ]
        what = "Hazard ratio for" if rows[0]["scale"] == "hazard" else "Effect on"
        heading = f"{what} {name}, against {overview['treatment']} = {overview['control_label']}"
        reading = (
            "The ATCs are all for the same controls, so the arms can be compared with each other. Each "
            "ATT is for other units. The joint intervals of one estimand hold for all arms together."
        )
        found.append(Section(heading, [Grid(header, lines, 2), *dict.fromkeys(notes), reading]))
    return found


def sections(overview: Summary) -> list[Section]:
    arms = overview["arms"]
    found = [*text.opening(overview, finding(overview)), *comparisons(overview)]
    for label, own in arms.items():
        found.append(replace(text.who(own), title=f"Who was matched for the arm {label}"))
    if notices := by_arm(list(arms), [own["notices"] for own in arms.values()]):
        found.append(Section("Notes", [Points(notices)]))
    return found
