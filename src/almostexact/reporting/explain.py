"""One unit's match, in words."""

import numpy as np

from almostexact.errors import count, listing, option
from almostexact.estimation.effects import figure
from almostexact.estimation.study import Study
from almostexact.options import Options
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
        why = why_unmatched(study.options, study.limit, study.stop)
        lines = [f"{who} is {arm}, and is unmatched: {why}.", *_gaps(study, own)]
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
    lacking = listing(name for name in names if absent(name))
    return f"it has no value for {lacking or study.options.outcome}"


def why_unmatched(options: Options, limit: float, stop: str | None) -> str:
    if stop:
        return f"the run was stopped by {option(stop, getattr(options, stop))} before a match was found"
    many = options.min_matches > 1
    who = f"fewer than {options.min_matches:,} units" if many else "no unit"
    who += (
        " of the other arm" if options.replace else " left in the other arm (units are used once)"
    )
    source = option("max_loss" if limit == options.max_loss else "max_pe_increase")
    exact = f" on {listing(options.exact)}" if options.exact else ""
    enough = f"enough to keep the loss within {limit:.3g} ({source})"
    if "malts" in options.method:
        both = f"{'agree' if many else 'agrees'}{exact} and " * bool(exact)
        return f"{who} {both}{'are' if many else 'is'} near {enough}"
    who += " agree" if many else " agrees"
    if options.max_loss == 0:
        return f"{who} on every covariate"
    if options.method != "dame":
        who = f"among the covariates that FLAME kept, {who}"
    if limit >= 1:
        return f"{who}{exact or ' on any covariate'}"
    return f"{who}{exact}{' and' * bool(exact)} on {enough}"


def _gaps(study: Study, own: int) -> list[str]:
    sample = study.analyses[0].sample
    gaps = [
        c.name
        for c, code in zip(sample.covariates, sample.codes[:, own], strict=True)
        if code == c.size
    ]
    return [
        f"It has no value for {listing(gaps)}, and a missing value agrees with nothing."
    ] * bool(gaps)


def _value(study: Study, j: int, own: int) -> str:
    sample = study.analyses[0].sample
    covariate, code = sample.covariates[j], int(sample.codes[j, own])
    if code == covariate.size:
        return f"{covariate.name} = missing"
    value = covariate.levels[code]
    if "malts" in study.options.method and covariate.values is not None:
        value = f"{covariate.values[own]:.6g}"
    imputed = bool(study.sample.codes[j, own] == covariate.size)
    return f"{covariate.name} = {value}{' (imputed)' * imputed}"


def _match(study: Study, row: int, own: int) -> list[str]:
    run, group = study.shown.locate(study.shown.of_row[own])
    dropped = run.groups.dropped(run.groups.set_of_group[[group]])[0]
    values = np.array([_value(study, j, own) for j in range(len(dropped))])
    lines = [f"Matched on: {listing(values[~dropped], _MOST_COVARIATES)}."] * (not dropped.all())
    if dropped.any():
        verb = "Near, but not equal, on" if "malts" in study.options.method else "Gave up"
        lines.append(
            f"{verb}: {listing(values[dropped], _MOST_COVARIATES)}. That is a loss of "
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
        control, treat = run.outcome_means[group] + run.origin
        lines.append(
            f"Mean {study.options.outcome} is {figure(treat)} among the treated and {figure(control)} "
            f"among the controls, so the group's effect (CATE) is {figure(run.cates[group])}."
        )
    return lines
