"""Simulated observational studies with known effects, for the statistical benchmarks.

Each design gives a table, with the treatment `t` and outcome `y`, and each unit's chance of
treatment and expected effect. The true ATT, ATC and ATE are means over a very large draw.
"""

from functools import cache

import numpy as np
import polars as pl
from scipy.special import expit


def _covariates(rng, rows):
    sizes = dict(zip("abcdefgh", (2, 3, 4, 2, 3, 2, 5, 2), strict=True))
    x = {name: rng.integers(0, size, rows) for name, size in sizes.items()}
    x["b"] = np.where(rng.random(rows) < 0.3, 2 * x["a"], x["b"])
    score = 0.9 * x["a"] + 0.35 * x["b"] - 0.25 * x["c"] + 0.4 * x["d"] + 0.2 * x["f"] - 0.9
    base = 3 * x["a"] + 1.5 * x["b"] - x["c"] + x["d"] + 0.5 * x["e"] + 0.3 * x["f"]
    return x, score, base + x["a"] * x["d"]


def _study(rng, x, score, base, effect, noise):
    chance = expit(score)
    treated = rng.random(len(chance)) < chance
    outcome = base + effect * treated + noise(treated)
    return pl.DataFrame({**x, "t": treated, "y": outcome}), chance, effect + 0 * chance


def _normal(rng):
    return lambda treated: 2 * rng.standard_normal(len(treated))


def confounded(rng, rows):
    return _study(rng, *_covariates(rng, rows), 2.0, _normal(rng))


def varying_effects(rng, rows):
    x, score, base = _covariates(rng, rows)
    effect = 1 + 3 * x["a"] + x["c"] - 2 * x["a"] * (x["b"] == 1)
    return _study(rng, x, score, base, effect, _normal(rng))


def unequal_variances(rng, rows):
    x, score, base = _covariates(rng, rows)

    def noise(treated):
        return (0.5 + 2 * x["a"]) * (1 + 1.5 * treated) * rng.standard_normal(rows)

    return _study(rng, x, score, base, 2.0, noise)


def rare_treatment(rng, rows):
    """About 8% are treated."""
    x, score, base = _covariates(rng, rows)
    return _study(rng, x, score - 2.4, base, 2.0, _normal(rng))


def binary_outcome(rng, rows):
    x, score, base = _covariates(rng, rows)
    risk = expit(0.35 * base - 2)
    effect = expit(0.35 * base - 1.3) - risk
    table, chance, effect = _study(rng, x, score, risk, effect, lambda treated: 0)
    return table.with_columns(y=pl.Series(rng.random(rows)) < pl.col("y")), chance, effect


def continuous_confounders(rng, rows):
    u, v, w, z = rng.standard_normal((4, rows))
    v, a = 0.5 * u + 0.75**0.5 * v, rng.integers(0, 2, rows)
    x = {"u": u, "v": v, "w": np.exp(w / 2), "z": z, "a": a}
    score = 0.5 * u + 0.3 * v - 0.3 * w + 0.5 * a - 0.5
    base = 2 * u + 0.5 * u**2 + v + x["w"] + 1.5 * a
    return _study(rng, x, score, base, 2 + 0.5 * u, _normal(rng))


def clusters(rng, rows):
    """Sites of ten units share a shock to their outcome and another to their chance of treatment."""
    x, score, base = _covariates(rng, rows)
    site = np.arange(rows) // 10
    shock, pull = rng.standard_normal((2, site[-1] + 1))
    return _study(
        rng,
        {**x, "site": site},
        score + 1.5 * pull[site],
        base + 2 * shock[site],
        2.0,
        _normal(rng),
    )


def _mixed_covariates(rng, rows):
    u, v, w, z = rng.standard_normal((4, rows))
    a, b, c = rng.integers(0, 2, (3, rows))
    return {"u": u, "v": 0.5 * u + 0.75**0.5 * v, "w": w, "z": z, "a": a, "b": b, "c": c}


def steps(rng, rows):
    """The outcome and the chance of treatment jump at the same values."""
    x = _mixed_covariates(rng, rows)
    high, middle = x["u"] > 0.4, np.abs(x["v"]) < 0.6
    score = 0.9 * high - 0.7 * middle + 0.3 * x["a"] - 0.5
    base = 4 * high - 3 * middle + 2 * (x["w"] > -1) + x["a"]
    return _study(rng, x, score, base, 1 + 2 * high, _normal(rng))


def three_way_interactions(rng, rows):
    x = _mixed_covariates(rng, rows)
    all_three, product = x["a"] * x["b"] * x["c"], x["a"] * x["u"] * x["w"]
    score = 1.2 * all_three + 0.4 * product + 0.3 * x["u"] - 0.6
    base = 5 * all_three + 2 * product + x["u"] + x["b"]
    return _study(rng, x, score, base, 2 + x["b"] * x["c"], _normal(rng))


def rare_outcome(rng, rows):
    """About 5% have it."""
    x, score, base = _covariates(rng, rows)
    risk = expit(0.35 * base - 4.2)
    effect = expit(0.35 * base - 3.8) - risk
    table, chance, effect = _study(rng, x, score, risk, effect, lambda treated: 0)
    return table.with_columns(y=pl.Series(rng.random(rows)) < pl.col("y")), chance, effect


def poor_overlap(rng, rows):
    """A fifth of the units have a chance of treatment under 5% or over 95%."""
    x = _mixed_covariates(rng, rows)
    score = 1.6 * x["u"] + 0.8 * x["v"] + x["a"] - 1
    base = 2 * x["u"] + 0.5 * x["u"] ** 2 + x["v"] + x["w"] + 1.5 * x["a"]
    return _study(rng, x, score, base, 2.0, _normal(rng))


def noise_covariates(rng, rows):
    """Forty covariates that predict nothing, which a model fitted to the matched rows could chase."""
    x, score, base = _covariates(rng, rows)
    x |= {f"n{j}": rng.integers(0, 3, rows) for j in range(40)}
    return _study(rng, x, score, 0.3 * base, 2.0, _normal(rng))


DESIGNS = {
    design.__name__: design
    for design in (
        confounded,
        varying_effects,
        unequal_variances,
        rare_treatment,
        binary_outcome,
        continuous_confounders,
        clusters,
        steps,
        three_way_interactions,
        rare_outcome,
        poor_overlap,
        noise_covariates,
    )
}


@cache
def truth(name):
    _, chance, effect = DESIGNS[name](np.random.default_rng(0), 2_000_000)
    weights = {"att": chance, "atc": 1 - chance, "ate": None}
    return {estimand: np.average(effect, weights=w) for estimand, w in weights.items()}
