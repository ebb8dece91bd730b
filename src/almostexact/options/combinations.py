"""Refuse options that make no sense together, before any work starts."""

from almostexact.errors import InputError, option
from almostexact.options import STOPS, Options


def check_combinations(options: Options) -> None:
    if options.outcome is None and options.fixed is None:
        raise InputError(
            f"No outcome was named. Name its column with {option('outcome')}, or give "
            f"{option('weights')} to match without one."
        )
    if options.covariates == ():
        raise InputError(f"{option('covariates')} is empty. Name at least one column.")
    if options.imputations is not None and options.missing != "impute":
        raise InputError(f"{option('imputations')} needs {option('missing', 'impute')}.")
    if options.outcome is None and not options.is_usual("outcome_model"):
        raise InputError(
            f"{option('outcome_model')} needs an {option('outcome')}. Name its column."
        )
    if options.score is not None:
        _check_score(options)
    _check_events(options)
    _check_roles(options)
    _check_ratio(options)
    if options.more_outcomes:
        _refuse(
            {"max_pe_increase": options.max_pe_increase is not None},
            f"limits one outcome's prediction error, and {option('outcome')} names several",
        )
    learning = {"max_pe_increase": options.max_pe_increase is not None}
    if options.weights == "permutation":
        _refuse(
            learning,
            f"compares refitted models, and {option('weights', 'permutation')} fits only one",
        )
    learning |= {"screen": options.screen, "learner": not options.is_usual("learner")}
    if options.fixed is not None:
        _refuse(
            learning,
            f"needs a model of the outcome, and with fixed {option('weights')} none is fitted",
        )


def _check_events(options: Options) -> None:
    if options.event is None:
        if options.horizon is not None:
            raise InputError(f"{option('horizon')} needs {option('event')}. Name its column.")
        return
    if options.outcome is None:
        raise InputError(f"{option('event')} needs an {option('outcome')}: the column of times.")
    if isinstance(options.event, str) and options.more_outcomes:
        raise InputError(
            f"With several outcomes, {option('event')} must say which of them are times, as in "
            f"{option('event', {options.outcome: options.event})}."
        )
    for time in (time for time in options.events if time not in options.outcomes):
        raise InputError(
            f"{option('event')} names the time {time!r}, which is no outcome. Add it to "
            f"{option('outcome')}."
        )


def _check_roles(options: Options) -> None:
    """A column of events may also be an outcome of its own, but not a time."""
    taken = {options.treatment: "treatment", options.id: "id"}
    groups = {
        "outcome": options.more_outcomes,
        "event": options.events.values(),
        "survey_weights": [options.survey_weights],
        "survey_strata": [options.survey_strata],
    }
    for role, names in groups.items():
        outcomes = {"outcome": (), "event": options.events}.get(role, options.outcomes)
        taken |= dict.fromkeys(outcomes, "outcome")
        for name in (name for name in names if name is not None and name in taken):
            raise InputError(
                f"Column {name!r} is named in both {option(taken[name])} and {option(role)}. Name two "
                "different columns."
            )
        taken |= dict.fromkeys(names if role != "outcome" else (), role)


def _check_ratio(options: Options) -> None:
    if options.ratio is None:
        if options.caliper is not None:
            raise InputError(
                f"{option('caliper')} limits pairs, so it needs {option('ratio')}. Add "
                f"{option('ratio', 1)}, or match exactly on bins with {option('exact')}."
            )
        return
    sets = f"and {option('ratio')} makes one set for each treated unit"
    _refuse({"replace": options.replace}, f"reuses units, {sets}, with controls of its own")
    _refuse({"min_matches": options.min_matches > 1}, f"sets the size of groups, {sets}")
    _refuse(
        {name: getattr(options, name) is not None for name in STOPS},
        f"stops a sequence of steps, and {option('ratio')} chooses all sets at once",
    )
    several = {"holdout": options.holdout == "crossfit", "missing": options.missing == "impute"}
    for name in filter(several.get, several):
        raise InputError(
            f"{option(name, getattr(options, name))} matches several times, {sets}. Leave out one "
            "of the two."
        )
    refitted = options.as_dict()["learner"] not in ("ridge", "flexible")
    if refitted and options.weights is None and not options.more_outcomes:
        raise InputError(
            f"{option('ratio')} needs the loss of very many pairs, and this {option('learner')} "
            f"would be refitted for each. Add {option('weights', 'permutation')}."
        )


def _check_score(options: Options) -> None:
    roles = {options.treatment: "the treatment", options.id: "the id"}
    roles |= dict.fromkeys(options.outcomes, "the outcome")
    named = (*(options.covariates or ()), *options.exact, *(options.fixed or ()))
    roles |= dict.fromkeys(named, "a covariate")
    if options.score in roles:
        raise InputError(
            f"{option('propensity')} names {options.score!r}, which is also {roles[options.score]}. "
            "A column has one role; the score's strata are matched on in any case."
        )


def _refuse(given: dict[str, bool], reason: str) -> None:
    for name in filter(given.get, given):
        raise InputError(f"{option(name)} {reason}. Leave out one of the two.")
