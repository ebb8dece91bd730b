"""Whether to trust a finding: what a reviewer would check first."""

import html
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from almostexact.diagnostics.matches import LEAST_EFFECTIVE, LEAST_MATCHED
from almostexact.diagnostics.sensitivity import sensitivity
from almostexact.errors import count, shorten
from almostexact.reporting.findings import in_input, percent
from almostexact.reporting.summary import Summary
from almostexact.reporting.text import inputs
from almostexact.study import Study

SMALL_DIFFERENCE = 0.1  # in standard deviations
GOOD, CAUTION, UNKNOWN = "Good", "Caution", "Assumed"


class Check(NamedTuple):
    verdict: str
    text: str


def checks(study: Study, summary: Summary) -> Iterator[Check]:
    """For the effect on the treated."""
    if not summary["matched_treated"]:
        return
    sizes = {own["covariate"]: abs(own["smd_after"] or 0) for own in inputs(summary)}
    large, worst = (
        sum(size > SMALL_DIFFERENCE for size in sizes.values()),
        max(sizes, key=sizes.__getitem__),
    )
    limit = f"by over {SMALL_DIFFERENCE} standard deviations"
    words = f"After matching, no covariate differs between the arms {limit}."
    if large:
        words = f"The arms still differ {limit} in {large} of {count(len(sizes), 'covariate')}."
    where = f", in {shorten(worst)}" if large else ""
    yield Check(
        CAUTION if large else GOOD, f"{words} The largest difference is {sizes[worst]:.2f}{where}."
    )
    matched, lost = summary["matched_treated"], summary["holdout_treated"]
    share = matched / (in_input(summary, "treated") - lost)
    yield Check(
        GOOD if share >= LEAST_MATCHED else CAUTION,
        f"Of the treated units{' outside the random holdout' if lost else ''}, {percent(share)} "
        "were matched.",
    )
    controls = summary["ess_control"]
    yield Check(
        GOOD
        if controls >= LEAST_EFFECTIVE * min(matched, in_input(summary, "control"))
        else CAUTION,
        f"The weighted controls count as {controls:,.0f}, against "
        f"{count(matched, 'matched treated unit')}.",
    )
    if summary["effects"]:
        yield Check(
            UNKNOWN,
            f"No confounder is missing from the covariates. The data cannot show that. "
            f"{sensitivity(study, 'att')}",
        )


def as_html(found: Sequence[Check]) -> str:
    items = (
        f'<li><strong class="{own.verdict.lower()}">{own.verdict}</strong> '
        f"<span>{html.escape(own.text)}</span></li>"
        for own in found
    )
    return f'<ul class="checks">{"".join(items)}</ul>'
