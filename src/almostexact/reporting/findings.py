"""The summary's effects, in words and tables."""

from dataclasses import fields
from typing import Any

from almostexact.diagnostics.matches import LEAST_MATCHED
from almostexact.errors import count, listing
from almostexact.inference.effects import (
    Effect,
    estimate_text,
    figure,
    interval_text,
    p_text,
    ratio_text,
)
from almostexact.reporting.document import Grid, Section
from almostexact.reporting.summary import Summary
from almostexact.reporting.tables import STATUSES

POPULATIONS = {"att": "the treated", "atc": "the controls", "ate": "all units"}
_FIGURES = ["matched", "adjusted", "95% interval", "p"]


def as_effect(entry: dict[str, Any], **given: Any) -> Effect:
    """An earlier release saved fewer fields."""
    return Effect(**{f.name: entry[f.name] for f in fields(Effect) if f.name in entry} | given)


def percent(share: float | None) -> str:
    """Never rounded to all or none."""
    if share is None:
        return "-"
    return (
        f"{share:.0%}"
        if share in (0, 1) or 0.005 < share < 0.995
        else ">99%"
        if share > 0.5
        else "<1%"
    )


def finding(summary: Summary) -> str:
    """The first outcome's ATT in a sentence."""
    if not summary["effects"]:
        return "No outcome was given, so there are matched groups but no effect."
    effect = as_effect(summary["effects"]["att"])
    cause = f"{summary['treatment']} = {summary['treated_label']}"
    opening = f"Among {count(effect.n, 'matched treated unit')}"
    if summary["settings"].get("survey_weights"):
        opening = f"In the population behind {count(effect.n, 'matched treated unit')}"
    if "event" in summary and (hazard := as_effect(summary["scales"]["hazard"]["att"])).se:
        by = (
            f" Its effect on the {risk_text(summary)} is {with_interval(effect)}."
            if effect.se
            else ""
        )
        return (
            f"{opening}, {cause} multiplies the hazard of {summary['event']} by an estimated "
            f"{with_interval(hazard)}.{by} {_rests_on(summary, effect.n)}"
        )
    if effect.estimate is None or (effect.se is None and effect.estimate == 0):
        return str(effect.note)
    what = f"the {risk_text(summary)}" if summary["binary_outcome"] else summary["outcome"]
    text = f"{opening}, the estimated effect of {cause} on {what} is {with_interval(effect)}."
    return " ".join(
        filter(
            None, [text, effect.note if effect.se is None else None, _rests_on(summary, effect.n)]
        )
    )


def risk_text(summary: Summary) -> str:
    if "event" not in summary:
        return f"risk of {summary['outcome']}"
    return f"risk of {summary['event']} by {summary['outcome']} = {summary['horizon']:,.10g}"


def with_interval(effect: Effect) -> str:
    assert effect.estimate is not None
    text = estimate_text(effect, effect.estimate)
    return (
        text
        if effect.se is None
        else f"{text} ({effect.level:.0%} interval {interval_text(effect)})"
    )


def in_input(summary: Summary, arm: str) -> int:
    return sum(summary[f"{status}_{arm}"] for status in STATUSES)


def _rests_on(summary: Summary, units: int) -> str:
    """How many of all the input's treated units an ATT is about."""
    total = in_input(summary, "treated")
    if units == total:
        return "That is all of the input's treated units."
    words = {"holdout": "in the holdout", "unmatched": "unmatched", "excluded": "excluded"}
    others = [f"{n:,} {word}" for key, word in words.items() if (n := summary[f"{key}_treated"])]
    rest = f", without {listing(others)}" if units == summary["matched_treated"] else ""
    return f"That is {units:,} of the input's {total:,} treated units ({percent(units / total)}){rest}."


def _figures(entry: dict[str, Any]) -> list[str]:
    effect = as_effect(entry)
    known = effect.estimate is not None and (effect.se is not None or effect.estimate != 0)
    estimates = [
        estimate_text(effect, entry[key]) if known and entry[key] is not None else "-"
        for key in ("unadjusted", "estimate")
    ]
    p_value = "-" if effect.se is None else p_text(effect.p_value).removeprefix("= ")
    return [*estimates, interval_text(effect), p_value]


def effects(summary: Summary) -> Section:
    """Of one outcome."""
    if "event" in summary:
        return _on_a_time(summary)
    rows, binary = [], summary["binary_outcome"]
    for estimand, entry in summary["effects"].items():
        label = f"{estimand.upper()} ({POPULATIONS[estimand]})"
        ratio = [ratio_text(as_effect(entry))] if binary else []
        rows.append([label, f"{entry['n']:,}", *_figures(entry), *ratio])
    grid = Grid(["effect on", "units", *_FIGURES, *(["risk ratio"] if binary else [])], rows)
    notes = [entry["note"] for entry in summary["effects"].values() if entry["note"]]
    if "scales" in summary and (odds := as_effect(summary["scales"]["odds"]["att"])).se:
        notes.append(f"For the treated, the odds ratio is {with_interval(odds)}.")
    raw = figure(summary["raw_difference"], summary["effects"]["att"]["se"])
    reading = f"The raw difference in means, with no matching, is {raw}. {_reading(summary)}"
    heading = f"{'Risk difference in' if binary else 'Effect on'} {summary['outcome']}"
    return Section(heading, [grid, *dict.fromkeys(notes), *_left_out(summary), reading])


def _on_a_time(summary: Summary) -> Section:
    scales, rows, notes = summary["scales"], [], []
    measures = {
        "hazard ratio": scales["hazard"],
        "risk difference": summary["effects"],
        "risk ratio": scales["ratio"],
        "mean survival": scales["rmst"],
    }
    for name, entries in measures.items():
        for estimand, entry in entries.items():
            label = name if estimand == "att" else ""
            rows.append([label, estimand.upper(), f"{entry['n']:,}", *_figures(entry)])
            notes += [entry["note"]] if entry["note"] else []
    raw = figure(summary["raw_difference"], summary["effects"]["att"]["se"])
    reading = (
        "The ATT is the effect on the treated, the ATC on the controls, and the ATE on all units. The "
        f"{risk_text(summary)} has a raw difference, with no matching, of {raw}. Mean "
        "survival is the difference in time without the event, up to then. The hazard ratio is the "
        f"marginal one, over all of follow-up, adjusted or not. {_reading(summary)} They also assume "
        "that, within an arm, censoring says nothing about the risk."
    )
    grid = Grid(["", "on", "units", *_FIGURES], rows, 2)
    heading = f"Effect on {summary['outcome']}, the time to {summary['event']}"
    return Section(heading, [grid, *dict.fromkeys(notes), *_left_out(summary), reading])


def _left_out(summary: Summary) -> list[str]:
    said, matched = [], summary["matched_control"]
    if matched / (matched + summary["unmatched_control"]) < LEAST_MATCHED:
        said.append(
            f"The ATC and ATE cover only the {matched:,} controls that were matched, of "
            f"{in_input(summary, 'control'):,}."
        )
    if "without_outcome" in summary:
        said.append(
            f"{summary['outcome']} is missing for {count(summary['without_outcome'], 'unit')}. These "
            "estimates leave them out, and also any unit whose donors all lack it."
        )
    return said


def _reading(summary: Summary) -> str:
    settings = summary["settings"]
    linear = settings.get("outcome_model", "linear") == "linear"
    allows = [f"clustering by {settings['cluster']}"] if settings["cluster"] else []
    allows += (
        [f"the strata in {settings['survey_strata']}"] if settings.get("survey_strata") else []
    )
    said = [
        settings.get("survey_weights") and f"All are weighted by {settings['survey_weights']}.",
        settings.get("balance") and "'Matched' uses the calibrated weights.",
        f"'Adjusted' also corrects by {'regression' if linear else 'a cross-fitted model'} for dropped "
        "covariates and for differences within bins; the interval is for it"
        f"{', and allows for ' if allows else ''}{' and '.join(allows)}.",
        "All of these assume that no confounder is missing from the covariates.",
    ]
    return " ".join(filter(None, said))
