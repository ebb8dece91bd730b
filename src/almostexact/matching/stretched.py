"""Set MALTS up: which covariates count toward the distance, and within which strata."""

from dataclasses import replace

import numpy as np

from almostexact.encoding.embedding import Embedding
from almostexact.encoding.sample import Sample
from almostexact.errors import InputError, listing, option
from almostexact.importance.fixed import fixed_loss
from almostexact.importance.learn import Importance, equal_weights, given_weights
from almostexact.importance.stretch import learn_stretch
from almostexact.matching.groups import Groups
from almostexact.matching.malts import malts
from almostexact.matching.methods import Plan, find_groups
from almostexact.matching.rules import Rules
from almostexact.options import Options
from almostexact.runtime.arrays import Bools

NEIGHBORS = 10
_MOST_LEVELS = 20  # after DAME, a covariate with more is left out of the distance


def categorical_covariates(sample: Sample) -> Bools:
    return np.array([covariate.values is None for covariate in sample.covariates])


def check_for_malts(sample: Sample, options: Options) -> None:
    method, categorical = option("method", options.method), categorical_covariates(sample)
    if (
        holed := [c.name for c in sample.covariates if c.has_missing]
    ) and options.missing == "skip":
        raise InputError(
            f"{method} needs every covariate's value, and some of {listing(holed)} are missing. "
            f"Use {option('missing', 'impute')} or {option('missing', 'drop')}."
        )
    if continuous := [
        name for name in np.array(sample.names)[~categorical] if name in options.exact
    ]:
        raise InputError(
            f"{option('exact')} names {listing(continuous)}, which {method} treats as continuous. "
            f"To match on its very values, add {option('bins', {str(continuous[0]): None})}."
        )
    if options.method == "dame-malts" and (categorical.all() or not categorical.any()):
        other, kind = ("dame", "continuous") if categorical.all() else ("malts", "categorical")
        raise InputError(
            f"{method} needs a {kind} covariate, and there is none. Use {option('method', other)}."
        )


def _measured(sample: Sample, options: Options) -> Bools:
    """The covariates that count toward the distance."""
    used = ~np.isin(sample.names, options.exact)
    few_levels = np.array(
        [c.values is not None or c.size <= _MOST_LEVELS for c in sample.covariates]
    )
    return used & few_levels if options.method == "dame-malts" else used


def learn_distance(teaching: Sample, options: Options) -> Importance:
    if options.fixed is not None:
        return given_weights(teaching.names, options.fixed)
    used = _measured(teaching, options)
    squares = learn_stretch(teaching, used, options.seed) if used.any() else used * 0.0
    if not squares.max() > 1e-8:
        return equal_weights(teaching.names)
    return Importance(
        fixed_loss(teaching.names, squares.tolist()), "stretch", np.zeros(len(used), bool)
    )


def match_by_distance(
    sample: Sample,
    offered: Bools,
    stretch: Importance,
    categorical: Importance | None,
    rules: Rules,
    options: Options,
) -> Groups:
    """With `categorical`, DAME first groups the units on those covariates."""
    strata, plan = None, Plan("dame")
    if categorical is not None:
        chosen = categorical_covariates(sample)
        own, loss = replace(rules, exact=rules.exact[chosen]), categorical.loss
        strata = find_groups(sample.select(chosen), offered, loss, own, plan, categorical.screened)
    elif options.exact:
        chosen = np.isin(sample.names, options.exact)
        loss = fixed_loss(sample.names, (1.0 * chosen).tolist())
        strata = find_groups(sample, offered, loss, replace(rules, exact=chosen), plan, ~chosen)
    used = _measured(sample, options)
    points = Embedding.of(sample, used).stretched(stretch.loss.alone())
    neighbors = options.neighbors or max(NEIGHBORS, options.min_matches)
    return malts(sample, offered, points, strata, neighbors, rules)
