"""Several outcomes, survival, a survey and several arms, on an engine and in memory."""

import numpy as np
import pytest

from tests.backends.compare import close
from tests.helpers import cohort, match

DATA = cohort(np.random.default_rng(3), 1500)
SURVEYED = {
    "covariates": [*"abcd", "age"],
    "outcome": ["time", "y", "z"],
    "event": {"time": "died"},
    "survey_weights": "w",
    "survey_strata": "stratum",
    "cluster": "unit",
}
ARMS = {"treatment": "arm", "control": "none", "covariates": [*"abcd", "age"]}


def assert_same_study(result, options, within=1e-7):
    expected = match(DATA, **options)
    for outcome, scale in (
        ("time", "hazard"),
        ("time", "rmst"),
        ("z", "odds"),
        ("y", "difference"),
    ):
        ours, theirs = (own.effect(outcome=outcome, scale=scale) for own in (result, expected))
        assert vars(ours) == pytest.approx(vars(theirs), abs=within)
    close(result.balance(), expected.balance(), within)
    close(result.effect(by="b", scale="ratio"), expected.effect(by="b", scale="ratio"), within)
    assert result.to_dict()["warnings"] == expected.to_dict()["warnings"]


def assert_same_arms(result, options, within=1e-7):
    expected = match(DATA, **options)
    for estimand in ("att", "atc"):
        close(result.effect(estimand), expected.effect(estimand), within)
    np.testing.assert_allclose(result.weights("atc"), expected.weights("atc"), atol=within)
