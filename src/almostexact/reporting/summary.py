"""The summary as plain data: what `--json` prints, and what the text and the report are made of."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from almostexact.errors import option
from almostexact.estimation.diagnostics import dangers, worst_lines
from almostexact.estimation.effects import is_binary
from almostexact.estimation.study import Study
from almostexact.estimation.weighting import ARMS
from almostexact.reporting import tables
from almostexact.reporting.explain import why_unmatched

Summary = dict[str, Any]


def summarise(study: Study) -> Summary:
    options, sample, arms = study.options, study.sample, study.encoded.arms
    status = tables.statuses(study)
    counts = {}
    for arm, name in ((True, "treated"), (False, "control")):
        own = np.bincount(status[arms.known & (arms.treated == arm)], minlength=4)
        counts |= {f"{word}_{name}": int(n) for word, n in zip(tables.STATUSES, own, strict=True)}
    losses = study.shown.by_group(lambda run: run.losses)
    owners, balance = study.shown.owners(), study.balance("att")
    exactly = owners[~study.shown.dropped()[:, ~study.analyses[0].screened].any(axis=1)].sum()
    summary = {
        "rows": len(status),
        "file": study.table.file,
        "treatment": options.treatment,
        "treated_label": arms.labels[1],
        "control_label": arms.labels[0],
        "outcome": options.outcome,
        **counts,
        "excluded": sum(study.encoded.excluded.values()),
        "excluded_for": study.encoded.excluded,
        "unmatched_because": why_unmatched(study),
        "stopped_because": why_stopped(study),
        "method": options.method,
        "groups": study.shown.size,
        "matched_exactly": int(exactly),
        "mean_loss": float(np.average(losses, weights=owners)) if len(losses) else None,
        "largest_loss": float(losses.max()) if len(losses) else None,
        "importance": study.runs[0].importance.source,
        "holdout_rows": study.holdout_rows,
        "covariates": describe_covariates(tables.covariates(study), balance),
        "ess_treated": balance["ess_treated"][0],
        "ess_control": balance["ess_control"][0],
        "effects": {},
        "warnings": dangers(study, "att"),
        "notices": list(study.notices),
        "settings": options.as_dict() | {"covariates": sample.names} | study.hints.given(),
    }
    if sample.outcome is not None:
        outcome, treated = sample.outcome, sample.treated
        summary["binary_outcome"] = is_binary(outcome)
        summary["raw_difference"] = float(outcome[treated].mean() - outcome[~treated].mean())
        summary["effects"] = {
            estimand: asdict(study.effect(estimand))
            | {"unadjusted": study.effect(estimand, adjust=False).estimate}
            for estimand in ARMS
        }
    return dict(json.loads(json.dumps(summary, allow_nan=False)))


def why_stopped(study: Study) -> str:
    options, runs = study.options, study.runs
    if stop := next((run.groups.stop for run in runs if run.groups.stop), None):
        return f"it reached {option(stop, getattr(options, stop))}"
    left = [
        [(~run.matched & ~run.held & (run.sample.treated == arm)).any() for arm in (0, 1)]
        for run in runs
    ]
    if not np.any(left):
        return "every unit was matched"
    if not options.replace and not np.all(left, axis=1).any():
        return "one arm had no units left"
    limit = min(run.importance.max_loss(options) for run in runs)
    if limit >= 1:
        return "nothing was left to match on"
    name = "max_loss" if limit == options.max_loss else "max_pe_increase"
    return f"no further match was within {option(name, getattr(options, name))}"


def describe_covariates(covariates: pl.DataFrame, balance: pl.DataFrame) -> list[dict[str, Any]]:
    """Each covariate with its largest standardised differences."""
    for column in ("smd_before", "smd_after", "smd_unmatched"):
        worst = worst_lines(balance, column).select("covariate", column)
        covariates = covariates.join(worst, on="covariate", how="left", maintain_order="left")
    return covariates.to_dicts()
