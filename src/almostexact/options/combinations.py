"""Refuse options that make no sense together, before any work starts."""

from almostexact.errors import InputError, option
from almostexact.options import Options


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


def _check_score(options: Options) -> None:
    roles = {
        options.treatment: "the treatment",
        options.outcome: "the outcome",
        options.id: "the id",
    }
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
