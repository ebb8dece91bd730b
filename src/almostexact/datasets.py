"""The simulations of the DAME paper, with their true effects, and the NHEFS example.

Every simulation has binary covariates x0, x1, ..., a 0/1 column `treated`, and

    outcome = sum(alpha_j x_j) + treated * (sum(beta_j x_j) + U * sum(x_j x_k for j < k)) + noise

over its important covariates, with each beta drawn from Normal(1.5, 0.15). Where the paper leaves
a setting open, the generator's docstring says what was chosen.
"""

from collections.abc import Callable
from importlib import resources
from typing import NamedTuple

import numpy as np
import polars as pl

from almostexact.options.checks import number, whole
from almostexact.runtime.arrays import Bools, Floats

__all__ = ["Simulation", "decaying", "imbalance", "irrelevant", "missing", "nhefs", "noisy"]

_Draw = Callable[[np.random.Generator, Bools], Bools]  # covariates, given each row's arm


class Simulation(NamedTuple):
    """A table, a holdout of the same size from the same coefficients, and each row's true effect.

    Examples
    --------
    >>> data, holdout, true_effect = ae.datasets.irrelevant(n_treated=500, n_control=500)
    >>> found = ae.match(data, treatment="treated", outcome="outcome", holdout=holdout)
    >>> round(float((found.units["cate"] - true_effect).abs().max()), 9)
    0.0
    """

    data: pl.DataFrame
    holdout: pl.DataFrame
    true_effect: Floats


def irrelevant(
    *, n_treated: int = 15_000, n_control: int = 15_000, noise: float = 0.0, seed: int = 0
) -> Simulation:
    """Five covariates matter, and ten predict the treatment alone. Chosen here: U = 1.

    `noise` is the standard deviation of noise in the outcome, of which the paper has none.

    >>> ae.datasets.irrelevant().data.shape
    (30000, 17)
    """
    noise = number("noise", noise, 0)
    return _simulate(
        _with_instruments(5, 10), _signed_tens(5), 1, (0, noise), n_treated, n_control, seed
    )


def decaying(*, n_treated: int = 15_000, n_control: int = 15_000, seed: int = 0) -> Simulation:
    """Alpha halves from 32. Chosen here: the sizes, 18 fair coins, and U = 0.

    >>> ae.datasets.decaying(n_treated=10, n_control=20).data.shape
    (30, 20)
    """
    return _geometric(64, 0.5, n_treated, n_control, seed)


def imbalance(*, n_treated: int = 2_000, n_control: int = 40_000, seed: int = 0) -> Simulation:
    """As in the paper's published data: 18 fair coins, alpha of 20 x 0.8^j for j from 1, and U = 0.

    The paper's three ratios have 40,000, 20,000 and 10,000 controls.

    >>> ae.datasets.imbalance(n_control=10_000).data["treated"].sum()
    2000
    """
    return _geometric(20, 0.8, n_treated, n_control, seed)


def noisy(
    *,
    n_treated: int = 15_000,
    n_control: int = 15_000,
    tau: float = 1.0,
    sd: float = 1.0,
    seed: int = 0,
) -> Simulation:
    """Ten covariates matter, five predict the treatment alone, U = 1, and noise is tau x Normal(1, sd).

    The paper takes `tau` from 0.25, 0.5, 1 and 2, and `sd` from 0.2, 1 and 5.

    >>> ae.datasets.noisy(tau=2, sd=5).holdout.shape
    (30000, 17)
    """
    noise = number("tau", tau, 0), tau * number("sd", sd, 0)
    return _simulate(
        _with_instruments(10, 5), _signed_tens(10), 1, noise, n_treated, n_control, seed
    )


def missing(
    *, n_treated: int = 1_000, n_control: int = 1_000, share: float = 0.05, seed: int = 0
) -> Simulation:
    """The signs of correlated normals, with a `share` of values missing completely at random.

    Chosen here: ten covariates, all important as in `noisy`; correlations of 0.5^|j - k|; no noise.

    >>> ae.datasets.missing().data["x0"].null_count() > 0
    True
    """
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    mixing = np.linalg.cholesky(0.5**lags).T

    def draw(generator: np.random.Generator, treated: Bools) -> Bools:
        return generator.standard_normal((len(treated), 10)) @ mixing > 0

    return _simulate(
        draw, _signed_tens(10), 1, (0, 0), n_treated, n_control, seed, number("share", share, 0, 1)
    )


def nhefs() -> pl.DataFrame:
    """Quitting smoking (`quit`) and weight gained from 1971 to 1982 (`weight_gain`, kg).

    1,566 smokers in the NHANES I Epidemiologic Follow-up Study of the US National Center for Health
    Statistics. This is `nhefs_complete` of Nick Huntington-Klein's `causaldata` package, with
    readable names and labels.

    >>> ae.datasets.nhefs().shape
    (1566, 12)
    """
    return pl.read_csv(resources.files("almostexact").joinpath("data", "nhefs.csv.gz").read_bytes())


def _geometric(scale: float, decay: float, n_treated: int, n_control: int, seed: int) -> Simulation:
    """18 fair coins with alpha of scale x decay^j for j from 1, U = 0, and no noise."""
    alpha = scale * decay ** np.arange(1, 19)
    return _simulate(
        _with_instruments(18, 0), lambda _: alpha, 0, (0, 0), n_treated, n_control, seed
    )


def _signed_tens(size: int) -> Callable[[np.random.Generator], Floats]:
    return lambda generator: generator.normal(10 * generator.choice([-1, 1], size), 1)


def _with_instruments(coins: int, instruments: int) -> _Draw:
    def draw(generator: np.random.Generator, treated: Bools) -> Bools:
        chances = np.where(
            np.arange(coins + instruments) < coins, 0.5, np.where(treated, 0.9, 0.1)[:, None]
        )
        return generator.random(chances.shape) < chances

    return draw


def _simulate(
    draw: _Draw,
    alphas: Callable[[np.random.Generator], Floats],
    quadratic: float,
    noise: tuple[float, float],
    n_treated: int,
    n_control: int,
    seed: int,
    gaps: float = 0.0,
) -> Simulation:
    treated = np.repeat(
        [False, True], [whole("n_control", n_control, 1), whole("n_treated", n_treated, 1)]
    )
    shared, *own = np.random.default_rng(whole("seed", seed, 0)).spawn(3)
    alpha = alphas(shared)
    beta = shared.normal(1.5, 0.15, len(alpha))

    def table(generator: np.random.Generator) -> tuple[pl.DataFrame, Floats]:
        covariates = draw(generator, treated).astype(np.int64)
        important = covariates[:, : len(alpha)]
        ones = important.sum(axis=1)
        effect = important @ beta + quadratic * ones * (ones - 1) / 2
        outcome = important @ alpha + treated * effect + generator.normal(*noise, len(treated))
        holes = generator.random(covariates.shape) < gaps
        columns = [
            pl.Series(f"x{j}", x).scatter(np.flatnonzero(holes[:, j]), None)
            for j, x in enumerate(covariates.T)
        ]
        return pl.DataFrame(columns).with_columns(
            treated=treated.astype(np.int64), outcome=outcome
        ), effect

    (data, effect), (holdout, _) = map(table, own)
    return Simulation(data, holdout, effect)
