"""Put the summary into words."""

import math
from dataclasses import fields
from typing import Any

from almostexact.diagnostics.matches import LEAST_MATCHED
from almostexact.errors import count, listing, shorten
from almostexact.inference.effects import Effect, figure, interval_text, p_text, ratio_text
from almostexact.matching.methods import METHODS
from almostexact.reporting.document import Grid, Points, Section
from almostexact.reporting.summary import Summary
from almostexact.reporting.tables import STATUSES

_MOST_COVARIATES = 20
POPULATIONS = {"att": "the treated", "atc": "the controls", "ate": "all units"}


def sections(summary: Summary) -> list[Section]:
    if summary["warnings"]:
        warned = Section("Warnings", [Points(summary["warnings"])])
        found = [Section(title(summary), []), warned, Section("Finding", [finding(summary)])]
    else:
        found = [Section(title(summary), [finding(summary)])]
    if summary["effects"] and summary["groups"]:
        found.append(effects(summary))
    found += [who(summary), matched_on(summary)]
    if summary["notices"]:
        found.append(Section("Notes", [Points(summary["notices"])]))
    return found


def as_effect(entry: dict[str, Any]) -> Effect:
    return Effect(**{field.name: entry[field.name] for field in fields(Effect)})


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
    """The ATT in a sentence."""
    if not summary["effects"]:
        return "No outcome was given, so there are matched groups but no effect."
    effect = as_effect(summary["effects"]["att"])
    if effect.estimate is None or (effect.se is None and effect.estimate == 0):
        return str(effect.note)
    cause = f"{summary['treatment']} = {summary['treated_label']}"
    what = f"the risk of {summary['outcome']}" if summary["binary_outcome"] else summary["outcome"]
    text = (
        f"Among {count(effect.n, 'matched treated unit')}, the estimated effect of {cause} on {what} "
        f"is {figure(effect.estimate, effect.se)}"
    )
    if effect.se is None:
        return f"{text}. {effect.note} {_rests_on(summary, effect.n)}"
    interval = f"{effect.level:.0%} interval {interval_text(effect)}"
    return f"{text} ({interval}). {_rests_on(summary, effect.n)}"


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


def title(summary: Summary) -> str:
    method = METHODS[summary["method"]].title
    return f"Almost-exact matching of {count(summary['rows'], 'row')} by {method}"


def effects(summary: Summary) -> Section:
    rows, notes, binary = [], [], summary["binary_outcome"]
    for estimand, entry in summary["effects"].items():
        effect, label = as_effect(entry), f"{estimand.upper()} ({POPULATIONS[estimand]})"
        known = effect.estimate is not None and (effect.se is not None or effect.estimate != 0)
        figures = [
            figure(entry[key], effect.se) if known else "-" for key in ("unadjusted", "estimate")
        ]
        p_value = "-" if effect.se is None else p_text(effect.p_value).removeprefix("= ")
        ratio = [ratio_text(effect)] if binary else []
        rows.append([label, f"{effect.n:,}", *figures, interval_text(effect), p_value, *ratio])
        notes += [effect.note] if effect.note else []
    matched = summary["matched_control"] / (
        summary["matched_control"] + summary["unmatched_control"]
    )
    if matched < LEAST_MATCHED:
        notes.append(
            f"The ATC and ATE cover only the {summary['matched_control']:,} controls that were "
            f"matched, of {in_input(summary, 'control'):,}."
        )
    header = [
        "effect on",
        "units",
        "matched",
        "adjusted",
        "95% interval",
        "p",
        *(["risk ratio"] if binary else []),
    ]
    raw = figure(summary["raw_difference"], summary["effects"]["att"]["se"])
    cluster = summary["settings"]["cluster"]
    settings = summary["settings"]
    model = (
        "regression"
        if settings.get("outcome_model", "linear") == "linear"
        else "a cross-fitted model"
    )
    weighted = " 'Matched' uses the calibrated weights." if settings.get("balance") else ""
    reading = (
        f"The raw difference in means, with no matching, is {raw}.{weighted} 'Adjusted' also "
        f"corrects by {model} for dropped covariates and for differences within bins; the interval "
        "is for "
        f"it{f', and allows for clustering by {cluster}' if cluster else ''}. All of these assume "
        "that no confounder is missing from the covariates."
    )
    heading = f"{'Risk difference' if binary else 'Effect'} on {summary['outcome']}"
    return Section(
        heading.replace("difference on", "difference in"),
        [Grid(header, rows), *dict.fromkeys(notes), reading],
    )


def who(summary: Summary) -> Section:
    rows = []
    for arm in ("treated", "control"):
        counts = [summary[f"{status}_{arm}"] for status in STATUSES]
        share = percent(counts[0] / sum(counts))
        label = shorten(f"{arm} ({summary['treatment']} = {summary[f'{arm}_label']})", 40)
        rows.append(
            [label, f"{sum(counts):,}", f"{counts[0]:,} ({share})", *(f"{n:,}" for n in counts[1:])]
        )
    lines = []
    if summary["groups"]:
        matched = summary["matched_treated"] + summary["matched_control"]
        lines.append(
            f"{count(matched, 'unit')} are in {count(summary['groups'], 'group')}; "
            f"{percent(summary['matched_exactly'] / matched)} of them agree with their group on every "
            "covariate in use. For the ATT, the weighted controls count as "
            f"{summary['ess_control']:,.0f}."
        )
    lines.append(f"Matching stopped because {summary['stopped_because']}.")
    if summary["unmatched_treated"] + summary["unmatched_control"]:
        lines.append(f"Unmatched: {summary['unmatched_because']}.{_how_unmatched_differ(summary)}")
    apart = [
        count(units, noun)
        for arm, noun in (("treated", "treated unit"), ("control", "control"))
        if (units := summary.get(f"no_counterpart_{arm}"))
    ]
    if apart:
        lines.append(
            f"Without a counterpart, and so in no estimate: {' and '.join(apart)}. The other arm "
            "has no unit with a like chance of treatment."
        )
    if summary["holdout_treated"]:
        lines.append(
            "Holdout: drawn at random to learn which covariates matter, and never matched."
        )
    if summary["excluded"]:
        reasons = (f"{count(n, 'row')} with {why}" for why, n in summary["excluded_for"].items())
        lines.append(f"Excluded: {listing(reasons)}.")
    return Section("Who was matched", [Grid(["", "all", *STATUSES], rows), *lines])


def _how_unmatched_differ(summary: Summary) -> str:
    gaps = [(abs(c["smd_unmatched"] or 0), c["covariate"]) for c in summary["covariates"]]
    named = [
        f"{name} ({gap:.1f} SD)" for gap, name in sorted(gaps, reverse=True)[:3] if gap >= 0.25
    ]
    if not named or summary["unmatched_treated"] < 5:
        return ""
    return f" The unmatched treated differ from the matched most in {listing(named)}."


def _levels_text(covariate: dict[str, Any]) -> str:
    return f"{covariate['levels']:,} bins" if covariate["binned"] else f"{covariate['levels']:,}"


def _loss_text(loss: float) -> str:
    return f"{loss:.3f}" if loss >= 0.0005 or loss == 0 else "<0.001"


def stratum(summary: Summary) -> dict[str, Any] | None:
    return None if summary["settings"].get("propensity") is None else summary["covariates"][-1]


def inputs(summary: Summary) -> list[dict[str, Any]]:
    """The covariates, without the propensity stratum."""
    return summary["covariates"][: -1 if stratum(summary) else None]


def calibration(summary: Summary) -> str:
    used = [c for c in summary["covariates"] if not c["screened"]]
    matched, after = (max(abs(c[key] or 0) for c in used) for key in ("smd_matched", "smd_after"))
    opening = f"Matching left a largest gap of {matched:.2f}"
    if after < 0.005:
        return f"{opening}, and calibrating the weights closed every gap."
    return (
        f"{opening}, and calibrating the weights brought every gap within "
        f"{math.ceil(after * 100) / 100:.2f}. Exact balance was impossible, or would have cost over "
        "half of the effective sample."
    )


def matched_on(summary: Summary) -> Section:
    by_distance = METHODS[summary["method"]].by_distance
    ranked = sorted(inputs(summary), key=lambda c: (c["screened"], -c["loss"], c["covariate"]))
    gaps = {"smd_before": "gap before", "smd_after": "gap after"}
    if summary["settings"].get("balance"):
        gaps = {"smd_before": "gap before", "smd_matched": "matched", "smd_after": "calibrated"}

    def sizes(c: dict[str, Any]) -> list[str]:
        return ["-" if c[key] is None else f"{math.fabs(c[key]):.2f}" for key in gaps]

    rows = [
        [
            shorten(c["covariate"], 32),
            "any" if c["binned"] and by_distance else _levels_text(c),
            "set aside" if c["screened"] else _loss_text(c["loss"]),
            "by distance" if c["binned"] and by_distance else percent(c["share_matched_on"]),
            *sizes(c),
        ]
        for c in ranked[:_MOST_COVARIATES]
    ]
    if own := stratum(summary):
        cells = [shorten(own["covariate"], 32), f"{own['levels']} strata", "never dropped"]
        rows.insert(0, [*cells, percent(own["share_matched_on"]), *sizes(own)])
    header = ["covariate", "levels", "loss if dropped", "matched on", *gaps.values()]
    source = {
        "weights": "share of the given weights",
        "equal": "share of the covariates",
        "stretch": "share of the stretched distance between random units",
    }.get(summary["importance"], "share of the covariates' power to predict the outcome")
    lines = [
        f"Loss is the {source} that a match gives up. 'Matched on' is the share of matched units "
        "that kept the covariate. A gap is the difference between the arms in standard deviations, "
        "for the ATT; under 0.1 is good."
    ]
    if summary["groups"]:
        mean, largest = _loss_text(summary["mean_loss"]), _loss_text(summary["largest_loss"])
        lines[0] += f" Matches have a mean loss of {mean}, and at most {largest}."
    if summary["settings"].get("balance") and summary["matched_treated"]:
        lines.append(calibration(summary))
    if len(ranked) > _MOST_COVARIATES:
        lines.insert(0, f"... and {len(ranked) - _MOST_COVARIATES} more, of smaller loss.")
    return Section("What they were matched on", [Grid(header, rows), *lines])
