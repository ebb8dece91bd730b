"""One unit's match, in words."""

import numpy as np

from almostexact.errors import count, listing, option
from almostexact.estimation.effects import figure
from almostexact.estimation.study import Study
from almostexact.reporting import tables
from almostexact.reporting.document import paragraphs

_MOST_COVARIATES = 40


def explain(study: Study, row: int) -> str:
    own, arms = tables.sample_row(study, row), study.encoded.arms
    arm = (
        ("a treated unit" if arms.treated[row] else "a control") if arms.known[row] else "of no arm"
    )
    who = f"Row {row}" + (f" ({study.options.id} {_id(study, row)})" if study.options.id else "")
    if own is None:
        lines = [f"{who} is excluded: {_why_excluded(study, row)}."]
    elif study.shown.held[own]:
        lines = [
            f"{who} is {arm} in the holdout. It was used to learn which covariates matter, so it "
            f"is not matched. {option('holdout', 'crossfit')} matches every row."
        ]
    elif study.shown.of_row[own] < 0:
        lines = [f"{who} is {arm}, and is unmatched: {why_unmatched(study)}.", *_gaps(study, own)]
    else:
        lines = [
            f"{who} is {arm}, matched in group {study.shown.of_row[own]}.",
            *_match(study, row, own),
        ]
    return paragraphs(lines)


def _id(study: Study, row: int) -> object:
    return study.table.frame[study.options.id][row] if study.options.id else row


def _why_excluded(study: Study, row: int) -> str:
    def absent(name: str) -> bool:
        value = study.table.frame[name][row]
        return value is None or value != value

    names = [study.options.treatment, *filter(None, [study.options.outcome])]
    names += study.sample.names if study.options.missing == "drop" else ()
    return f"it has no value for {listing(filter(absent, names)) or study.options.outcome}"


def why_unmatched(study: Study) -> str:
    options = study.options
    limit = min(run.importance.max_loss(options) for run in study.runs)
    if options.max_loss == 0:
        return "no unit of the other arm agrees on every covariate"
    exact = f" on {listing(options.exact)}" if options.exact else ""
    if limit >= 1:
        return f"no unit of the other arm agrees{exact or ' on any covariate'}"
    source = option("max_loss" if limit == options.max_loss else "max_pe_increase")
    return (
        f"no unit of the other arm agrees{exact}{' and' * bool(exact)} on enough to keep the loss "
        f"within {limit:.3g} ({source})"
    )


def _gaps(study: Study, own: int) -> list[str]:
    sample = study.sample
    gaps = [
        c.name
        for c, code in zip(sample.covariates, sample.codes[:, own], strict=True)
        if code == c.size
    ]
    return [
        f"It has no value for {listing(gaps)}, and a missing value agrees with nothing."
    ] * bool(gaps)


def _match(study: Study, row: int, own: int) -> list[str]:
    run, group = study.shown.locate(study.shown.of_row[own])
    dropped = run.groups.dropped(run.groups.set_of_group[[group]])[0]
    values = np.array(
        [
            f"{c.name} = {c.levels[int(code)] if code < c.size else 'missing'}"
            for c, code in zip(run.sample.covariates, run.sample.codes[:, own], strict=True)
        ]
    )
    lines = [f"Matched on: {listing(values[~dropped], _MOST_COVARIATES)}."]
    if dropped.any():
        lines.append(
            f"Gave up: {listing(values[dropped], _MOST_COVARIATES)}. That is a loss of "
            f"{run.losses[group]:.3g}, where 0 is an exact match and 1 gives up everything."
        )
    else:
        lines.append("Gave up nothing: this is an exact match.")
    members, treated = tables.member_rows(study, row), study.encoded.arms.treated
    for arm, noun in ((True, "treated unit"), (False, "control")):
        rows = members[treated[members] == arm]
        names = listing([_id(study, int(other)) for other in rows[:10]], 10)
        more = f" and {len(rows) - 10:,} more" * (len(rows) > 10)
        lines.append(f"With {count(len(rows), noun)}: {study.options.id or 'row'} {names}{more}.")
    if run.sample.outcome is not None:
        control, treat = run.outcome_means[group] + run.sample.outcome[0]
        lines.append(
            f"Mean {study.options.outcome} is {figure(treat)} among the treated and {figure(control)} "
            f"among the controls, so the group's effect (CATE) is {figure(run.cates[group])}."
        )
    return lines
