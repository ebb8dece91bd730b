"""Coverage for ratios, survival, surveys, several arms and pairs, against known truths.

python -m benchmarks.outcomes [paper|balanced [DRAWS [STUDY ...]]]
"""

import sys
import warnings
from functools import cache

import numpy as np
import polars as pl
from joblib import Parallel, delayed
from scipy.special import expit, softmax

import almostexact as ae

ROWS = 1500
HAZARD, HORIZON = 0.7, 1.0
COVARIATES = ["a", "b", "c", "u", "v"]
MANY = 2_000_000


def people(rng, rows):
    """Covariates, the treatment, and how they move the outcome."""
    a, b, c = rng.integers(0, [[2], [3], [4]], (3, rows))
    u, v = rng.standard_normal((2, rows))
    table = pl.DataFrame({"a": a, "b": b, "c": c, "u": u, "v": v})
    treated = rng.random(rows) < expit(-1.6 + 0.8 * a + 0.3 * b + 0.5 * u)
    return table.with_columns(t=treated), a + 0.4 * b + 0.2 * c + 0.7 * u + 0.4 * v


@cache
def many_treated():
    rng = np.random.default_rng(0)
    table, base = people(rng, MANY)
    return base[table["t"].to_numpy()], table.filter("t")["a"].to_numpy(), rng


def holds(effect, truth):
    return effect.ci_low <= truth <= effect.ci_high


def ratios(rng, match):
    """A 0/1 outcome, and a second outcome that is missing at random, given the covariates."""
    table, base = people(rng, ROWS)
    treated = table["t"].to_numpy()
    y = rng.random(ROWS) < expit(base - 2.5 + 0.5 * treated)
    z = base + 2 * treated + rng.standard_normal(ROWS)
    z[rng.random(ROWS) < 0.1 + 0.25 * table["a"].to_numpy()] = np.nan
    result = match(table.with_columns(y=y, z=z), outcome=["y", "z"])
    control, treat = (expit(many_treated()[0] - 2.5 + shift).mean() for shift in (0, 0.5))
    odds = treat / (1 - treat) / (control / (1 - control))
    return {
        "risk ratio": holds(result.effect(scale="ratio"), treat / control),
        "odds ratio": holds(result.effect(scale="odds"), odds),
        "risk ratio, unadjusted": holds(
            result.effect(adjust=False, scale="ratio"), treat / control
        ),
        "an outcome with missing values": holds(result.effect(outcome="z"), 2),
        "equal subgroups, not rejected": result.effect(outcome="z", by="c")["p_heterogeneity"][0]
        > 0.05,
    }


@cache
def latent_of_treated():
    base, _, rng = many_treated()
    return np.sort(base + rng.gumbel(size=len(base)))


def with_times(rng, table, latent):
    """Among the treated, both potential times are exponential. Censoring differs by arm."""
    known, treated = latent_of_treated(), table["t"].to_numpy()
    times = -np.log((np.searchsorted(known, latent) + 0.5) / (len(known) + 1))
    times /= np.where(treated, HAZARD, 1)
    censored = np.minimum(rng.exponential(np.where(treated, 2, 4)), 2.5)
    return table.with_columns(y=np.minimum(times, censored), event=times <= censored)


def survival_holds(result):
    control, treated = 1 - np.exp(-HORIZON * np.array([1, HAZARD]))
    truths = {
        "hazard ratio": ("hazard", HAZARD),
        "risk difference": ("difference", treated - control),
        "risk ratio": ("ratio", treated / control),
        "mean survival": ("rmst", treated / HAZARD - control),
    }
    return {
        name: holds(result.effect(scale=scale), truth) for name, (scale, truth) in truths.items()
    }


def survival(rng, match):
    table, base = people(rng, ROWS)
    table = with_times(rng, table, base + rng.gumbel(size=ROWS))
    return survival_holds(match(table, outcome="y", event="event", horizon=HORIZON))


def sampled(rng, table, pull):
    """About a third of the rows, more often where `pull` is high."""
    chances = expit(pull - 1)
    return table.with_columns(w=100 / chances).filter(rng.random(len(pull)) < chances)


def survey(rng, match):
    """15 strata of three sampling units. Who is sampled depends on the outcome's own noise."""
    table, base = people(rng, 3 * ROWS)
    unit, noise = rng.integers(0, 45, 3 * ROWS), rng.standard_normal(3 * ROWS)
    a, treated = table["a"].to_numpy(), table["t"].to_numpy()
    effects = 1 + 2 * a + 0.4 * rng.standard_normal(45)[unit] + 0.1 * (unit // 3 - 7)
    y = base + 0.3 * rng.standard_normal(45)[unit] + effects * treated + noise
    table = table.with_columns(y=y, stratum=unit // 3, unit=unit % 3)
    table = sampled(rng, table, 0.5 * noise + 0.8 * a - 0.4)
    result = match(table, outcome="y", survey_weights="w", survey_strata="stratum", cluster="unit")
    return {
        "ATT": holds(result.effect(), 1 + 2 * many_treated()[1].mean()),
        "ATE": holds(result.effect("ate"), 2),
    }


def surveyed_survival(rng, match):
    table, base = people(rng, 3 * ROWS)
    noise = rng.gumbel(size=3 * ROWS)
    table = sampled(rng, with_times(rng, table, base + noise), 0.3 * noise + 0.3 * base - 0.4)
    result = match(table, outcome="y", event="event", horizon=HORIZON, survey_weights="w")
    return survival_holds(result)


def _arms(rng, rows):
    table, base = people(rng, rows)
    a, u = table["a"].to_numpy(), table["u"].to_numpy()
    chances = softmax([0 * u, 0.7 * a - 0.6, 0.5 * u - 0.5, -0.5 * a - 0.3 * u], axis=0)
    return table, base, (rng.random(rows) > chances.cumsum(axis=0)[:-1]).sum(axis=0)


@cache
def _controls_with_a():
    table, _, arm = _arms(np.random.default_rng(0), MANY)
    return table["a"].filter(arm == 0).mean()


def arms(rng, match):
    table, base, arm = _arms(rng, ROWS)
    y = base + arm * (0.5 + table["a"].to_numpy()) + rng.standard_normal(ROWS)
    found = match(table.with_columns(t=arm, y=y), outcome="y", control=0).effect("atc")
    truths = found["arm"] * (0.5 + _controls_with_a())
    return {
        "three ATCs together": truths.is_between(found["joint_low"], found["joint_high"]).all(),
        "the first ATC": truths.is_between(found["ci_low"], found["ci_high"])[0],
    }


def pairs(rng, match):
    table, base = people(rng, ROWS)
    table = table.with_columns(y=base + 2 * table["t"].to_numpy() + rng.standard_normal(ROWS))
    return {
        "1:1": holds(match(table, outcome="y", ratio=1).effect(), 2),
        "1:3, with a caliper": holds(match(table, outcome="y", ratio=3, caliper=0.2).effect(), 2),
    }


STUDIES = {own.__name__: own for own in (ratios, survival, survey, surveyed_survival, arms, pairs)}


def draw(name, design, seed):
    warnings.simplefilter("ignore", ae.MatchWarning)

    def match(table, **options):
        own = {"covariates": COVARIATES, "design": design, "seed": seed, "threads": 1}
        return ae.match(table, treatment="t", **own, **options)

    return STUDIES[name](np.random.default_rng([seed, 1]), match)


def main(design="paper", draws=None, *names):
    draws = draws or {"paper": 2000, "balanced": 400}[design]
    print(f"| study | interval | {design} |\n|---|---|---|")
    for name in names or STUDIES:
        found = Parallel(n_jobs=-1)(delayed(draw)(name, design, seed) for seed in range(int(draws)))
        for column in pl.DataFrame(found):
            print(f"| {name.replace('_', ' ')} | {column.name} | {column.mean():.1%} |", flush=True)


if __name__ == "__main__":
    from benchmarks import outcomes  # by this name the workers can import it, and keep its caches

    outcomes.main(*sys.argv[1:])
