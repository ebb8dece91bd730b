"""What became of the input's rows, in each arm, as STROBE asks a study to show."""

from dataclasses import dataclass

import numpy as np

from almostexact.inference.weights import Weights
from almostexact.matching.main_groups import MainGroups
from almostexact.reporting.findings import in_input
from almostexact.reporting.summary import Summary
from almostexact.runtime.arrays import Ints
from almostexact.study import Study

_OF_NO_ARM = ("no treatment", "another treatment")

Counts = dict[str, int]  # for each reason


@dataclass(frozen=True)
class Step:
    left_out: Counts
    name: str  # of those who remain
    units: int


@dataclass(frozen=True)
class Flow:
    rows: int
    of_no_arm: Counts
    arms: list[list[Step]]  # the treated, then the controls


def flow_of(study: Study, summary: Summary, estimand: str, outcome: str | None) -> Flow:
    used = None
    if study.rows is not None:
        design = study.design if outcome is None else study.estimation(outcome=outcome).design
        counts = study.design.main_groups.map(_used, design.weights, estimand)
        used = design.backend.total(counts, "Counting")
    lacking = (
        any(study.estimation(outcome=outcome).outcome.missing) if outcome and study.rows else False
    )
    arms = []
    for arm, word in ((1, "treated"), (0, "control")):
        total, matched = in_input(summary, word), summary[f"matched_{word}"]
        title = f"{word.capitalize()}: {summary['treatment']} = {summary[f'{word}_label']}"
        aside = {"Holdout, to learn importance": summary[f"holdout_{word}"]}
        aside["Unmatched"] = summary[f"unmatched_{word}"]
        steps = [
            Step({}, title, total),
            Step(_exclusions(study, summary, arm), "Eligible", total - summary[f"excluded_{word}"]),
            Step(aside, "Matched", matched),
        ]
        if used is not None:
            unused = f"Without weight in the {estimand.upper()}" + (
                ", or no outcome" if lacking else ""
            )
            others, own = used[arm].tolist()
            left = {unused: matched - own, "Added: unmatched, but with weight": others}
            steps.append(Step(left, f"Analysed for the {estimand.upper()}", own + others))
        arms.append(steps)
    reasons = summary["excluded_for"]
    return Flow(summary["rows"], _worded({key: reasons.get(key, 0) for key in _OF_NO_ARM}), arms)


def _used(main: MainGroups, weights: Weights, estimand: str) -> Ints:
    """The units that have a weight: arms by unmatched and matched."""
    cells = 2 * weights.treated + main.matched
    return np.bincount(cells[weights.for_estimand(estimand) > 0], minlength=4).reshape(2, 2)


def _exclusions(study: Study, summary: Summary, arm: int) -> Counts:
    """An early format did not save the reasons by arm."""
    if study.source.exclusions is not None:
        return _worded({reason: own[arm] for reason, own in study.source.exclusions.items()})
    reasons = [reason for reason in summary["excluded_for"] if reason not in _OF_NO_ARM]
    return _worded({" or ".join(reasons): summary[f"excluded_{'treated' if arm else 'control'}"]})


def _worded(counts: Counts) -> Counts:
    return {f"Excluded, with {reason}": rows for reason, rows in counts.items()}
