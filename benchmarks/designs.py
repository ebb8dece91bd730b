"""The tables that the speed benchmarks run on."""

import numpy as np
import polars as pl


def _table(columns, signal, rng, share_treated=0.5):
    treated = rng.random(len(signal)) < share_treated
    outcome = signal + 2 * treated + rng.standard_normal(len(signal))
    return pl.DataFrame({**columns, "treated": treated.astype(np.int64), "outcome": outcome})


def binary(rows, covariates, effects=None, share_treated=0.5, seed=0):
    """Fair coins with effects 20 x 0.8^j unless given, and unit noise."""
    rng = np.random.default_rng(seed)
    effects = 20 * 0.8 ** np.arange(covariates) if effects is None else effects
    columns, signal = {}, np.zeros(rows)
    for j in range(covariates):
        columns[f"x{j}"] = values = rng.integers(0, 2, rows)
        signal += values * (effects[j] if j < len(effects) else 0)
    return _table(columns, signal, rng, share_treated)


def first_twenty(rows, covariates):
    return binary(rows, covariates, 20 * 0.8 ** np.arange(20))


def equal_effects(rows, covariates):
    return binary(rows, covariates, np.ones(covariates))


def survey(rows, covariates=20, seed=0):
    """2 to 50 levels with shares that fall as 1/k, a latent correlation of 0.3, 5% missing."""
    from scipy.special import ndtri

    rng = np.random.default_rng(seed)
    sizes = rng.permutation(np.rint(np.geomspace(2, 50, covariates)).astype(int))
    common, columns, signal = rng.standard_normal(rows), {}, np.zeros(rows)
    for j, size in enumerate(sizes):
        shares = 1 / np.arange(1, size + 1)
        latent = 0.3**0.5 * common + 0.7**0.5 * rng.standard_normal(rows)
        values = np.searchsorted(ndtri(shares.cumsum()[:-1] / shares.sum()), latent)
        signal += (10 * 0.8**j * rng.standard_normal(size))[values]
        gaps = np.flatnonzero(rng.random(rows) < 0.05)
        columns[f"x{j}"] = pl.Series(values).scatter(gaps, None)
    return _table(columns, signal, rng)


def thousand_levels(rows, covariates=30, seed=0):
    """The binary design, and a place of 1,000 levels whose effects have a spread of 2."""
    rng, table = np.random.default_rng(seed + 1), binary(rows, covariates - 1, seed=seed)
    place = rng.integers(0, 1000, rows)
    effect = 2 * rng.standard_normal(1000)[place]
    return table.with_columns(
        place=pl.Series(place).cast(pl.String), outcome=table["outcome"] + effect
    )
