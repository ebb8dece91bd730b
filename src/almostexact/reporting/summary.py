"""The summary as plain data: what `--json` prints, and what the text and the report are made of."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from almostexact.diagnostics.balance import balances, worst_lines
from almostexact.diagnostics.checks import warnings_of
from almostexact.diagnostics.overlap import in_strata, without_counterpart
from almostexact.errors import listing, option
from almostexact.inference.design import Design
from almostexact.inference.questions import Question
from almostexact.inference.weights import ARMS
from almostexact.reporting import tables
from almostexact.reporting.explain import why_unmatched
from almostexact.study import Study

Summary = dict[str, Any]


def summary_of(study: Study) -> Summary:
    if study.results.summary is None:
        study.results.summary = json.loads(json.dumps(_summary(study), allow_nan=False))
    return study.results.summary


def _summary(study: Study) -> Summary:
    options, design, counts = study.options, study.design, study.design.counts
    rows, (balance,) = design.row_counts, balances(study, ["att"])
    statuses = np.column_stack([counts.statuses, rows.known - rows.included]).tolist()
    outcomes = [_of_outcome(study, name) for name in options.outcomes]
    summary: Summary = {
        "rows": rows.rows,
        "file": design.backend.table.file,
        "method": options.method,
        "treatment": options.treatment,
        "treated_label": design.encoder.labels[1],
        "control_label": design.encoder.labels[0],
        "outcome": options.outcome,
        **{f"{word}_treated": n for word, n in zip(tables.STATUSES, statuses[1], strict=True)},
        **{f"{word}_control": n for word, n in zip(tables.STATUSES, statuses[0], strict=True)},
        "excluded": sum(rows.excluded.values()),
        "excluded_for": rows.reasons,
        "unmatched_because": _why_unmatched(design),
        "stopped_because": _why_stopped(design),
        "groups": counts.groups,
        "matched_exactly": counts.exactly,
        "mean_loss": counts.losses / counts.matched if counts.groups else None,
        "largest_loss": counts.largest_loss if counts.groups else None,
        "importance": design.importances[0].source,
        "holdout_rows": study.holdout_rows,
        "covariates": _with_gaps(tables.covariates(study), balance),
        "ess_treated": balance["ess_treated"][0],
        "ess_control": balance["ess_control"][0],
        **(
            outcomes[0]
            if outcomes
            else {"binary_outcome": False, "raw_difference": None, "effects": {}}
        ),
        "warnings": warnings_of(study, "att"),
        "notices": study.notices,
        "settings": options.as_dict()
        | {"covariates": design.encoder.inputs}
        | study.reading.given(),
    }
    if options.more_outcomes:
        summary["outcomes"] = outcomes
    if design.strata is not None:
        control, treated = without_counterpart(design).sum(axis=0).tolist()
        summary |= {"no_counterpart_treated": treated, "no_counterpart_control": control}
        summary["strata"] = int(in_strata(design).all(axis=1).sum())  # that have both arms
    if design.sharded is not None:
        summary["settings"]["engine"], summary["shards"] = study.engine, design.sharded.shards
    return summary


def of_each_outcome(summary: Summary) -> list[Summary]:
    """The summary as it would be with each outcome alone."""
    if "outcomes" not in summary:
        return [summary] if summary["effects"] else []
    shared = {key: value for key, value in summary.items() if key not in summary["outcomes"][0]}
    return [shared | own for own in summary["outcomes"]]


def _of_outcome(study: Study, name: str) -> Summary:
    outcome = study.estimation(outcome=name).outcome
    others = ("ratio", "odds") if outcome.binary else ()
    scales = ("difference", *(others if outcome.follow_up is None else ("hazard", "ratio", "rmst")))
    asked = [
        Question(e, adjust, scale) for scale in scales for e in ARMS for adjust in (False, True)
    ]
    effects = dict(zip(asked, study.effects(asked, name), strict=True))
    by_scale = {
        scale: {
            e: asdict(effects[Question(e, True, scale)])
            | {"unadjusted": effects[Question(e, False, scale)].estimate}
            for e in ARMS
        }
        for scale in scales
    }
    found = {
        "outcome": name,
        "binary_outcome": outcome.binary,
        "raw_difference": outcome.means[1] - outcome.means[0],
        "effects": by_scale.pop("difference"),
    }
    if by_scale:
        found["scales"] = by_scale
    if outcome.follow_up is not None:
        found |= {"event": study.options.events[name], "horizon": outcome.follow_up.horizon}
    if any(outcome.missing):
        found["without_outcome"] = sum(outcome.missing)
    return found


def _why_unmatched(design: Design) -> str:
    options = design.options
    holed = [covariate.name for covariate in design.encoder.covariates if covariate.has_missing]
    barring = [name for name in options.exact if name in holed and options.missing == "skip"]
    why = why_unmatched(design)
    return f"{listing(barring)} is missing, or {why}" if barring else why


def _why_stopped(design: Design) -> str:
    options, unmatched = design.options, design.counts.statuses[:, 1]
    if design.stop:
        return f"it reached {option(design.stop, getattr(options, design.stop))}"
    if not unmatched.any():
        return "every unit was matched"
    if design.strata is not None and without_counterpart(design).sum() == unmatched.sum():
        return "every unit that has a counterpart was matched"
    if options.ratio is not None:
        return "no further pair could be made within the limits"
    if not options.replace and not unmatched.all():
        return "one arm had no units left"
    if design.limit >= 1:
        return "nothing was left to match on"
    name = "max_loss" if design.limit == options.max_loss else "max_pe_increase"
    return f"no further match was within {option(name, getattr(options, name))}"


def _with_gaps(covariates: pl.DataFrame, balance: pl.DataFrame) -> list[dict[str, Any]]:
    """Each covariate with its largest standardised differences."""
    for column in balance.select("^smd_.*$").columns:
        worst = worst_lines(balance, column).select("covariate", column)
        covariates = covariates.join(worst, on="covariate", how="left", maintain_order="left")
    return covariates.to_dicts()
