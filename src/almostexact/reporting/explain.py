"""One unit's match, in words."""

import numpy as np

from almostexact.diagnostics.overlap import without_counterpart
from almostexact.errors import count, listing, option
from almostexact.inference.design import Design
from almostexact.inference.effects import figure
from almostexact.inference.questions import Question
from almostexact.matching.methods import METHODS
from almostexact.options import Options
from almostexact.reporting.document import paragraphs
from almostexact.reporting.edges import shown_levels
from almostexact.reporting.lookup import Group, Unit, first_members, own_scores
from almostexact.study import Study

_MOST_COVARIATES = 40
_MOST_MEMBERS = 10


def explain(study: Study, unit: Unit) -> str:
    design, options = study.design, study.options
    arm = {True: "a treated unit", False: "a control", None: "of no arm"}[unit.treated]
    who = f"Row {unit.row}" + (
        f" ({options.id} {_ids(design, [unit.row])[0]})" if options.id else ""
    )
    if unit.completed is None:
        lines = [f"{who} is excluded: {_why_excluded(design, unit)}."]
    elif unit.held:
        lines = [
            f"{who} is {arm} in the holdout. It was used to learn which covariates matter, so it "
            f"is not matched. {option('holdout', 'crossfit')} matches every row."
        ]
    elif unit.group is None:
        why, stratum = why_unmatched(design), []
        if design.strata is not None:
            stratum = [_stratum(design, unit, "Its")]
            if without_counterpart(design)[unit.completed.codes[-1, 0]].any():
                why = (
                    "it has no counterpart, as the other arm has no unit in its propensity stratum"
                )
        lines = [f"{who} is {arm}, and is unmatched: {why}.", *stratum]
        pairs = zip(unit.completed.covariates, unit.completed.codes[:, 0], strict=True)
        if gaps := [covariate.name for covariate, code in pairs if code == covariate.size]:
            lines.append(
                f"It has no value for {listing(gaps)}, and a missing value agrees with nothing."
            )
    else:
        lines = [
            f"{who} is {arm}, matched in {'set' if options.ratio else 'group'} {unit.group.number}.",
            *_match(study, unit, unit.group),
        ]
    return paragraphs(lines)


def _ids(design: Design, rows: list[int]) -> list[object]:
    name = design.options.id
    return [*rows] if name is None else design.backend.fetch(np.array(rows), [name])[name].to_list()


def _why_excluded(design: Design, unit: Unit) -> str:
    options = design.options
    names = [options.treatment, *options.measured]
    names += [
        name for name in design.encoder.inputs if options.missing == "drop" and name not in names
    ]
    values = design.backend.fetch(np.array([unit.row]), names).row(0, named=True)
    lacking = [name for name, value in values.items() if value is None or value != value]
    if options.control is not None and unit.treated is None and options.treatment not in lacking:
        return f"its {options.treatment} is {values[options.treatment]}, which is not compared here"
    if options.survey_weights is not None and values[options.survey_weights] == 0:
        return "its survey weight is zero"
    return f"it has no value for {listing(lacking) or options.outcome}"


def _stratum(design: Design, unit: Unit, whose: str) -> str:
    assert unit.completed is not None
    covariate, code = unit.completed.covariates[-1], int(unit.completed.codes[-1, 0])
    assert covariate.values is not None
    (own,) = own_scores(design, covariate.values)
    return f"{whose} propensity stratum: {covariate.levels[code]}. This unit's own score is {own}."


def averaged(study: Study, outcome: str | None = None) -> str:
    """What a group's or a unit's effect is on."""
    name = study.outcome_name(outcome)
    if name not in study.options.events:
        return name
    horizon = study.settled(Question(), name).horizon
    return f"risk of {study.options.events[name]} by {horizon:,.10g}"


def why_unmatched(design: Design) -> str:
    options, limit, stop = design.options, design.limit, design.stop
    if stop:
        return f"the run was stopped by {option(stop, getattr(options, stop))} before a match was found"
    if options.ratio is not None:
        limits = [option("max_loss", options.max_loss)] if options.max_loss < 1 else []
        limits += [] if options.caliper is None else [f"the {option('caliper')}"]
        limits += [f"exact agreement on {listing(design.exact)}"] if design.exact else []
        within = f" within {' and '.join(limits)}" if limits else ""
        return f"no partner was left{within}, or others made closer pairs (units are used once)"
    many = options.min_matches > 1
    who = f"fewer than {options.min_matches:,} units" if many else "no unit"
    who += (
        " of the other arm" if options.replace else " left in the other arm (units are used once)"
    )
    source = option("max_loss" if limit == options.max_loss else "max_pe_increase")
    exact = f" on {listing(design.exact)}" if design.exact else ""
    enough = f"enough to keep the loss within {limit:.3g} ({source})"
    if METHODS[options.method].by_distance:
        both = f"{'agree' if many else 'agrees'}{exact} and " if exact else ""
        return f"{who} {both}{'are' if many else 'is'} near {enough}"
    who += " agree" if many else " agrees"
    if options.max_loss == 0:
        return f"{who} on every covariate"
    if METHODS[options.method].drops_for_good:
        who = f"among the covariates that FLAME kept, {who}"
    if limit >= 1:
        return f"{who}{exact or ' on any covariate'}"
    return f"{who}{exact} and on {enough}" if exact else f"{who} on {enough}"


def _value(unit: Unit, j: int, options: Options) -> str:
    assert unit.completed is not None and unit.observed is not None
    covariate, code = unit.completed.covariates[j], int(unit.completed.codes[j, 0])
    if code == covariate.size:
        return f"{covariate.name} = missing"
    value = (
        covariate.levels[code] if covariate.cuts is None else shown_levels(covariate, options)[code]
    )
    if METHODS[options.method].by_distance and covariate.values is not None:
        value = f"{covariate.values[0]:.6g}"
    imputed = " (imputed)" if unit.observed.codes[j, 0] == covariate.size else ""
    return f"{covariate.name} = {value}{imputed}"


def _match(study: Study, unit: Unit, group: Group) -> list[str]:
    options, dropped, lines = study.options, group.dropped, []
    by_distance = METHODS[options.method].by_distance
    if study.design.strata is not None:
        dropped, lines = dropped[:-1], [_stratum(study.design, unit, "The group's")]
    values = np.array([_value(unit, j, options) for j in range(len(dropped))])
    if not dropped.all():
        lines.append(f"Matched on: {listing(values[~dropped], _MOST_COVARIATES)}.")
    if dropped.any():
        verb = "Near, but not equal, on" if by_distance else "Gave up"
        lines.append(
            f"{verb}: {listing(values[dropped], _MOST_COVARIATES)}. That is a loss of "
            f"{group.loss:.3g}, where 0 is an exact match and 1 gives up everything."
        )
    else:
        lines.append("Gave up nothing: this is an exact match.")
    members = first_members(study.design, [group.number], _MOST_MEMBERS)
    named = list(zip(members["treated"], _ids(study.design, members["row"].to_list()), strict=True))
    for arm, noun in ((True, "treated unit"), (False, "control")):
        size = int(group.counts[int(arm)])
        names = listing((name for treated, name in named if treated == arm), _MOST_MEMBERS)
        more = f" and {size - _MOST_MEMBERS:,} more" if size > _MOST_MEMBERS else ""
        lines.append(f"With {count(size, noun)}: {options.id or 'row'} {names}{more}.")
    if group.means is not None and options.outcome in options.events:
        lines.append(
            f"Allowing for censoring, the group's effect (CATE) on the {averaged(study)} is "
            f"{figure(group.means[1] - group.means[0])}."
        )
    elif group.means is not None:
        control, treat = group.means + study.estimation().outcome.origin
        lines.append(
            f"Mean {options.outcome} is {figure(treat)} among the treated and {figure(control)} among "
            f"the controls, so the group's effect (CATE) is {figure(group.means[1] - group.means[0])}."
        )
    return lines
