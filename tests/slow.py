"""The slow, obvious twins of the fast paths: the two brute-force solutions of the paper's appendix."""

import math
from fractions import Fraction
from functools import cache
from itertools import combinations, compress

import numpy as np

from tests.helpers import covariate_names


def fixed_loss(weights):
    """In exact arithmetic, on the weights as they were written."""
    exact = {
        name: w if isinstance(w, Fraction) else Fraction(str(w)) for name, w in weights.items()
    }
    scale = math.lcm(*(weight.denominator for weight in exact.values()))
    whole = {name: int(weight * scale) for name, weight in exact.items()}
    total = sum(whole.values())
    return lambda dropped: Fraction(sum(map(whole.get, dropped)), total)


def ridge_errors(holdout, penalties):
    """PE by refitting scikit-learn's Ridge. `penalties[name]` has a penalty for each arm."""
    from sklearn.linear_model import Ridge

    one_hot = {name: holdout[name].to_dummies().to_numpy() for name in penalties}

    @cache
    def error(dropped):
        total = 0.0
        for arm in (0, 1):
            rows = (holdout["t"] == bool(arm)).to_numpy()
            y = holdout["y"].to_numpy()[rows]
            kept = [
                one_hot[n][rows] / np.sqrt(penalties[n][arm]) for n in penalties if n not in dropped
            ]
            if not kept:
                total += y.var()
                continue
            model = Ridge(alpha=1.0, solver="svd").fit(np.hstack(kept), y)
            residuals = y - model.predict(np.hstack(kept))
            total += (residuals @ residuals + model.coef_ @ model.coef_) / len(y)
        return total

    return error


def learned_loss(error, names):
    best, worst = error(frozenset()), error(frozenset(names))
    return lambda dropped: round((error(frozenset(dropped)) - best) / (worst - best), 11)


def order_key(loss, names):
    """By loss, then size; then the set that drops the later name comes first."""
    ranks = {name: rank for rank, name in enumerate(sorted(names))}
    return cache(lambda s: (loss(s), len(s), sorted(-ranks[name] for name in s)))


def allowed(dropped, names, loss, max_loss, exact):
    if max_loss == 0:
        return not dropped
    return (
        len(dropped) < len(names) and not dropped & set(exact) and loss(dropped) <= max_loss + 1e-12
    )


def by_pairs(data, loss, max_loss=1, exact=()):
    """Solution 1: compare each unit with every unit of the other arm. Gives (set, members)."""
    names, rows = covariate_names(data), data.to_dicts()
    key, answers = order_key(loss, names), []
    values = np.array([[row[name] for name in names] for row in rows], object)
    known = np.not_equal(values, None)

    @cache
    def as_set(differing):
        return frozenset(compress(names, differing))

    for unit, own, present in zip(rows, values, known, strict=True):
        apart = [as_set(differing.tobytes()) for differing in (values != own) | ~present]
        sets = {s for s, other in zip(apart, rows, strict=True) if other["t"] != unit["t"]}
        best = min(
            (s for s in sets if allowed(s, names, loss, max_loss, exact)), key=key, default=None
        )
        answers.append(
            None if best is None else (best, [i for i, s in enumerate(apart) if s <= best])
        )
    return answers


def all_sets(names, loss, max_loss=1, exact=()):
    sets = [frozenset(s) for size in range(len(names)) for s in combinations(names, size)]
    return sorted(
        (s for s in sets if allowed(s, names, loss, max_loss, exact)), key=order_key(loss, names)
    )


def group_by(rows, names, dropped, pool):
    groups = {}
    for i in pool:
        values = tuple(rows[i][name] for name in names if name not in dropped)
        if None not in values:
            groups.setdefault(values, []).append(i)
    return groups.values()


def by_sets(data, sets, replace=True, min_matches=1):
    """Solution 2: group on each set in turn; a unit keeps its first group with the other arm."""
    names, rows = covariate_names(data), data.to_dicts()
    answers = [None] * len(rows)
    for dropped in sets:
        pool = [i for i, answer in enumerate(answers) if replace or answer is None]
        for members in group_by(rows, names, dropped, pool):
            treated = sum(rows[i]["t"] for i in members)
            others = {True: len(members) - treated, False: treated}
            for i in members:
                enough = others[rows[i]["t"]] if replace else min(others.values())
                if answers[i] is None and enough >= min_matches:
                    answers[i] = (dropped, members)
    return answers


def assert_same_groups(result, data, answers, loss=None):
    """Each unit's set, members, counts and CATE."""
    from tests.helpers import dropped_sets

    assert dropped_sets(result) == [answer and answer[0] for answer in answers]
    treated, outcome = data["t"].to_numpy(), data["y"].to_numpy()
    seen = {}
    for unit, answer in zip(result.units.iter_rows(named=True), answers, strict=True):
        if answer is None:
            assert (unit["status"], unit["group"], unit["cate"]) == ("unmatched", None, None)
            continue
        dropped, members = answer
        arm = treated[members]
        assert (unit["n_treated"], unit["n_control"]) == (arm.sum(), (~arm).sum())
        cate = outcome[members][arm].mean() - outcome[members][~arm].mean()
        assert abs(unit["cate"] - cate) < 1e-9
        if loss:
            assert abs(unit["loss"] - loss(dropped)) < 1e-9
        if unit["group"] not in seen and len(seen) < 25:
            assert result.members(unit["row"])["row"].to_list() == members
        assert seen.setdefault(unit["group"], answer) == answer
    assert len(seen) == len({(a[0], tuple(a[1])) for a in answers if a}) == result.groups.height


def fitted_penalties(holdout):
    """The penalties that the library chose, by covariate and arm."""
    from almostexact.encoding.data import Observations
    from almostexact.importance import penalties
    from almostexact.importance.moments import holdout_moments
    from tests.helpers import match

    names = covariate_names(holdout)
    data = match(holdout, weights=dict.fromkeys(names, 1), bins=None)._study.design.rows.value.data
    moments = holdout_moments(Observations.of(data, holdout["y"].to_numpy()))
    fit = penalties.tuned_fit(moments, penalties.light_fit(moments))
    return {moments.names[j]: fit.penalties[:, k] for k, j in enumerate(moments.covariates)}


def ridge_loss(holdout):
    return learned_loss(ridge_errors(holdout, fitted_penalties(holdout)), covariate_names(holdout))
