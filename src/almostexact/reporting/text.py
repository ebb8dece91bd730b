"""Put the summary into words."""

import math
from typing import Any

from almostexact.errors import count, listing, shorten
from almostexact.matching.methods import METHODS
from almostexact.reporting.document import Grid, Points, Section
from almostexact.reporting.findings import effects, finding, percent
from almostexact.reporting.summary import Summary, of_each_outcome
from almostexact.reporting.tables import STATUSES

EXACT_BALANCE = 0.005  # an SMD below this is shown as zero
_MOST_COVARIATES = 20


def opening(summary: Summary, found: str) -> list[Section]:
    """Warnings come before the finding."""
    if not summary["warnings"]:
        return [Section(title(summary), [found])]
    warned = Section("Warnings", [Points(summary["warnings"])])
    return [Section(title(summary), []), warned, Section("Finding", [found])]


def sections(summary: Summary) -> list[Section]:
    found = opening(summary, finding(summary))
    if summary["groups"]:
        found += map(effects, of_each_outcome(summary))
    found += [who(summary), matched_on(summary)]
    if summary["notices"]:
        found.append(Section("Notes", [Points(summary["notices"])]))
    return found


def title(summary: Summary) -> str:
    method = METHODS[summary["method"]].title
    return f"Almost-exact matching of {count(summary['rows'], 'row')} by {method}"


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
        noun = "disjoint set" if summary["settings"].get("ratio") else "group"
        lines.append(
            f"{count(matched, 'unit')} are in {count(summary['groups'], noun)}; "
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


def largest_difference(summary: Summary, key: str) -> float:
    return max(abs(c[key] or 0) for c in summary["covariates"] if not c["screened"])


def calibration(summary: Summary) -> str:
    matched, after = (largest_difference(summary, key) for key in ("smd_matched", "smd_after"))
    opening = f"Matching left a largest SMD of {matched:.2f}"
    if after < EXACT_BALANCE:
        return f"{opening}, and calibrating the weights removed every difference."
    return (
        f"{opening}, and calibrating the weights brought every SMD within "
        f"{math.ceil(after * 100) / 100:.2f}. Exact balance was impossible, or would have cost over "
        "half of the effective sample."
    )


def matched_on(summary: Summary) -> Section:
    by_distance = METHODS[summary["method"]].by_distance
    ranked = sorted(inputs(summary), key=lambda c: (c["screened"], -c["loss"], c["covariate"]))
    gaps = {"smd_before": "SMD before", "smd_after": "SMD after"}
    if summary["settings"].get("balance"):
        gaps = {"smd_before": "SMD before", "smd_matched": "matched", "smd_after": "calibrated"}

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
        cells = [shorten(own["covariate"], 32), f"{summary['strata']} strata", "never dropped"]
        rows.insert(0, [*cells, percent(own["share_matched_on"]), *sizes(own)])
    header = ["covariate", "levels", "loss if dropped", "matched on", *gaps.values()]
    source = {
        "weights": "share of the given weights",
        "equal": "share of the covariates",
        "stretch": "share of the stretched distance between random units",
    }.get(summary["importance"], "share of the covariates' power to predict the outcome")
    lines = [
        f"Loss is the {source} that a match gives up. 'Matched on' is the share of matched units "
        "that kept the covariate. An SMD is the difference between the arms in standard deviations, "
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
