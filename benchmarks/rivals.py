"""Other estimators of each treated unit's effect. Each gives NaN where it has no estimate.

They take a simulation whose covariates are 0, 1 or missing.
"""

import contextlib
import io
import multiprocessing
import warnings

import numpy as np
import polars as pl
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import NearestNeighbors

PATIENCE = 600  # seconds for dame-flame


def _arrays(data):
    """Rivals that need numbers get the covariate's mean in place of a missing value."""
    x = data.drop("treated", "outcome").cast(pl.Float64).fill_null(strategy="mean").to_numpy()
    return x, data["treated"].to_numpy() == 1, data["outcome"].to_numpy()


def _nearest(points, treated, outcome):
    """One nearest control, with replacement."""
    index = NearestNeighbors(n_neighbors=1).fit(points[~treated])
    return outcome[treated] - outcome[~treated][index.kneighbors(points[treated])[1][:, 0]]


def propensity_score(simulation):
    x, treated, outcome = _arrays(simulation.data)
    score = LogisticRegression(C=1e6, max_iter=1000).fit(x, treated).predict_proba(x)[:, 1:]
    return _nearest(score, treated, outcome)


def mahalanobis(simulation):
    x, treated, outcome = _arrays(simulation.data)
    centred = np.vstack([x[arm] - x[arm].mean(axis=0) for arm in (treated, ~treated)])
    return _nearest(x @ np.linalg.cholesky(np.linalg.inv(np.cov(centred.T))), treated, outcome)


def coarsened_exact(simulation):
    """Binary covariates cannot be coarsened, so this is exact matching, with missing as a level."""
    data = simulation.data
    control, treated = (pl.col("outcome").filter(pl.col("treated") == t).mean() for t in (0, 1))
    cates = data.select((treated - control).over(data.columns[:-2])).to_series()
    return cates.filter(data["treated"] == 1).to_numpy()


def causal_forest(simulation):
    """EconML's honest forest, on outcomes and treatments centred by forests, as grf does."""
    from econml.dml import CausalForestDML
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    x, treated, outcome = _arrays(simulation.data)
    trees = {"n_estimators": 50, "min_samples_leaf": 5, "random_state": 0}
    forest = CausalForestDML(
        model_y=RandomForestRegressor(**trees),
        model_t=RandomForestClassifier(**trees),
        discrete_treatment=True,
        n_estimators=200,
        inference=False,
        n_jobs=1,
        random_state=0,
    )
    return forest.fit(outcome, treated.astype(int), X=x).effect(x[treated])


def _dame_flame(simulation, share):
    import dame_flame

    data, holdout = simulation.data.to_pandas(), simulation.holdout.drop_nulls().to_pandas()
    settings = {"early_stop_un_t_frac": 1 - share} if share < 1 else {}
    settings |= {"missing_data_replace": 2} if data.isna().any().any() else {}
    model = dame_flame.matching.DAME(
        early_stop_pe=False, stop_unmatched_t=True, verbose=0, **settings
    )
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(holdout)
        model.predict(data.copy())
    # A unit's main group is the first that it is in, as in the package's own, much slower, CATE().
    treated = data["treated"].to_numpy() == 1
    outcome = data["outcome"].to_numpy()
    cates = np.full(len(data), np.nan)
    for members in map(np.array, reversed(model.units_per_group)):
        cates[members] = (
            outcome[members[treated[members]]].mean() - outcome[members[~treated[members]]].mean()
        )
    return cates[treated]


def dame_flame(simulation, share=1.0):
    """None if it does not end in time."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_dame_flame, (simulation, share)).get(PATIENCE)
        except multiprocessing.TimeoutError:
            return None


def brute_force(simulation, weights):
    """The paper's AME Solution 1, vectorised: each unit against all of the other arm."""
    x, treated, outcome = _arrays(simulation.data)
    cates = np.empty(len(x))
    for arm in (treated, ~treated):
        others = np.vstack([x[~arm].T, 1 - x[~arm].T])
        for rows in np.array_split(np.flatnonzero(arm), len(x) // 200):
            losses = np.hstack([(1 - x[rows]) * weights, x[rows] * weights]) @ others
            best = losses <= losses.min(axis=1, keepdims=True) + 1e-12
            cates[rows] = outcome[rows] - best @ outcome[~arm] / best.sum(axis=1)
    return cates[treated]
