"""The summary as plain data: what `--json` prints, and what the text and the report are made of."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from almostexact.diagnostics.checks import dangers
from almostexact.errors import listing, option
from almostexact.estimation.balance import MISSING_LEVEL, worst_lines
from almostexact.estimation.census import Census
from almostexact.estimation.effects import Effect
from almostexact.estimation.study import Study
from almostexact.estimation.tabulate import STATUSES
from almostexact.estimation.weighting import ARMS
from almostexact.options import Options
from almostexact.reading.hints import Hints
from almostexact.reporting import tables
from almostexact.reporting.explain import why_unmatched
from almostexact.runtime.arrays import Ints

Summary = dict[str, Any]


@dataclass(frozen=True)
class Findings:
    """What a summary is made from, whichever engine found it."""

    options: Options
    hints: Hints
    file: str | None
    rows: int
    labels: tuple[str, str]
    excluded: dict[str, int]
    excluded_by_arm: Ints
    census: Census
    covariates: pl.DataFrame
    balance: pl.DataFrame
    effects: dict[tuple[str, bool], Effect]  # by estimand and whether adjusted
    binary: bool
    source: str
    limit: float
    stop: str | None
    holdout_rows: int
    warnings: Sequence[str]
    notices: Sequence[str]


def findings_of(study: Study) -> Findings:
    arms, wanted = study.encoded.arms, ARMS if study.options.outcome is not None else ()
    return Findings(
        options=study.options,
        hints=study.hints,
        file=study.table.file,
        rows=len(arms.known),
        labels=arms.labels,
        excluded=study.encoded.excluded,
        excluded_by_arm=np.bincount(
            arms.treated[arms.known & ~study.encoded.included], minlength=2
        ),
        census=study.census,
        covariates=tables.covariates(study),
        balance=study.balance("att"),
        effects={(e, adjust): study.effect(e, adjust) for e in wanted for adjust in (False, True)},
        binary=study.binary,
        source=study.runs[0].importance.source,
        limit=study.limit,
        stop=study.stop,
        holdout_rows=study.holdout_rows,
        warnings=dangers(study, "att"),
        notices=study.notices,
    )


def summarise(found: Findings) -> Summary:
    options, census = found.options, found.census
    statuses = np.column_stack([census.statuses, found.excluded_by_arm]).tolist()
    arms = (("treated", statuses[1]), ("control", statuses[0]))
    summary = {
        "rows": found.rows,
        "file": found.file,
        "method": options.method,
        "treatment": options.treatment,
        "treated_label": found.labels[1],
        "control_label": found.labels[0],
        "outcome": options.outcome,
        **{
            f"{word}_{arm}": n
            for arm, counts in arms
            for word, n in zip(STATUSES, counts, strict=True)
        },
        "excluded": sum(found.excluded.values()),
        "excluded_for": found.excluded,
        "unmatched_because": _why_unmatched(found),
        "stopped_because": _why_stopped(found),
        "groups": census.groups,
        "matched_exactly": census.exactly,
        "mean_loss": census.losses / census.matched if census.groups else None,
        "largest_loss": census.largest_loss if census.groups else None,
        "importance": found.source,
        "holdout_rows": found.holdout_rows,
        "covariates": _with_gaps(found.covariates, found.balance),
        "ess_treated": found.balance["ess_treated"][0],
        "ess_control": found.balance["ess_control"][0],
        "binary_outcome": found.binary,
        "raw_difference": np.diff(census.outcomes / census.statuses.sum(axis=1))[0]
        if found.effects
        else None,
        "effects": {
            estimand: asdict(effect) | {"unadjusted": found.effects[estimand, False].estimate}
            for (estimand, adjust), effect in found.effects.items()
            if adjust
        },
        "warnings": found.warnings,
        "notices": found.notices,
        "settings": options.as_dict()
        | {"covariates": found.covariates["covariate"].to_list()}
        | found.hints.given(),
    }
    return dict(json.loads(json.dumps(summary, allow_nan=False)))


def _why_unmatched(found: Findings) -> str:
    options = found.options
    holed = found.balance.filter(level=MISSING_LEVEL)["covariate"]
    barring = [name for name in options.exact if name in holed and options.missing == "skip"]
    why = why_unmatched(options, found.limit, found.stop)
    return f"{listing(barring)} is missing, or {why}" if barring else why


def _why_stopped(found: Findings) -> str:
    options, unmatched = found.options, found.census.statuses[:, 1]
    if found.stop:
        return f"it reached {option(found.stop, getattr(options, found.stop))}"
    if not unmatched.any():
        return "every unit was matched"
    if not options.replace and not unmatched.all():
        return "one arm had no units left"
    if found.limit >= 1:
        return "nothing was left to match on"
    name = "max_loss" if found.limit == options.max_loss else "max_pe_increase"
    return f"no further match was within {option(name, getattr(options, name))}"


def _with_gaps(covariates: pl.DataFrame, balance: pl.DataFrame) -> list[dict[str, Any]]:
    """Each covariate with its largest standardised differences."""
    for column in ("smd_before", "smd_after", "smd_unmatched"):
        worst = worst_lines(balance, column).select("covariate", column)
        covariates = covariates.join(worst, on="covariate", how="left", maintain_order="left")
    return covariates.to_dicts()
