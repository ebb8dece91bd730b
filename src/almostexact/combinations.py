"""Refuse options that make no sense together, before any work starts."""

from almostexact.errors import InputError, option
from almostexact.options import DEFAULT_BINS, STOPS, Options

_ONLY_FOR = {
    "flame_c": ("flame", "hybrid"),
    "flame_steps": ("hybrid",),
    "neighbors": ("malts", "dame-malts"),
}


def check_combinations(options: Options) -> None:
    if options.outcome is None and options.fixed is None:
        raise InputError(
            f"No outcome was named. Name its column with {option('outcome')}, or give "
            f"{option('weights')} to match without one."
        )
    if options.covariates == ():
        raise InputError(f"{option('covariates')} is empty. Name at least one column.")
    for name, methods in _ONLY_FOR.items():
        if getattr(options, name) is not None and options.method not in methods:
            raise InputError(
                f"{option(name)} has no meaning for {option('method', options.method)}. Leave it "
                f"out, or use {option('method', methods[0])}."
            )
    if options.imputations is not None and options.missing != "impute":
        raise InputError(f"{option('imputations')} needs {option('missing', 'impute')}.")
    learning = {"max_pe_increase": options.max_pe_increase is not None}
    if options.weights == "permutation":
        _refuse(
            learning,
            f"compares refitted models, and {option('weights', 'permutation')} fits only one",
        )
    learning |= {"screen": options.screen, "learner": not options.ridge}
    if options.fixed is not None:
        _refuse(
            learning,
            f"needs a model of the outcome, and with fixed {option('weights')} none is fitted",
        )
    if "malts" in options.method:
        _check_malts(options, learning)


def _check_malts(options: Options, learning: dict[str, bool]) -> None:
    rules = options.bins.values() if isinstance(options.bins, dict) else ()
    given = learning | {name: getattr(options, name) is not None for name in STOPS}
    given["weights"] = options.weights == "permutation"
    given["replace"] = not options.replace
    given["bins"] = any(rules) if rules else options.bins not in (None, DEFAULT_BINS, {})
    _refuse(
        given,
        f"does not apply to {option('method', options.method)}, which matches nearest neighbours",
    )
    if options.neighbors is not None and options.neighbors < options.min_matches:
        raise InputError(f"{option('neighbors')} must be at least {option('min_matches')}.")


def _refuse(given: dict[str, bool], reason: str) -> None:
    for name in filter(given.get, given):
        raise InputError(f"{option(name)} {reason}. Leave out one of the two.")
