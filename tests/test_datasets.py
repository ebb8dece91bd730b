import numpy as np
import polars as pl
import pytest

import almostexact as ae
from benchmarks import rivals
from benchmarks.reproduce import match
from tests.helpers import NHEFS, shared


def coefficients(table):
    controls = table.filter(treated=0).drop_nulls()
    return np.linalg.lstsq(
        controls.drop("treated", "outcome").to_numpy(), controls["outcome"].to_numpy()
    )[0]


@pytest.mark.parametrize("name", ["irrelevant", "decaying", "imbalance", "missing"])
def test_holdout_shares_the_coefficients_and_true_effects_are_true(name):
    generate = getattr(ae.datasets, name)
    data, holdout, effect = generate(n_treated=300, n_control=400, seed=3)
    assert not data.equals(holdout)
    assert data.equals(generate(n_treated=300, n_control=400, seed=3).data)
    assert coefficients(holdout) == pytest.approx(coefficients(data), abs=1e-9)
    treated = data.with_columns(effect=effect).filter(treated=1).drop_nulls()
    untreated = treated.drop("treated", "outcome", "effect").to_numpy() @ coefficients(data)
    assert treated["outcome"].to_numpy() - untreated == pytest.approx(
        treated["effect"].to_numpy(), abs=1e-9
    )


def test_imbalance_has_the_coefficients_of_the_published_data():
    published = coefficients(shared("imbalance.csv.gz").drop("true_effect"))
    assert coefficients(ae.datasets.imbalance().data) == pytest.approx(published, abs=1e-6)


def test_noise_and_instruments_have_the_papers_distributions():
    data, quiet = (ae.datasets.noisy(tau=tau, sd=5).data for tau in (2, 0))
    noise = data["outcome"] - quiet["outcome"]
    assert (noise.mean(), noise.std()) == pytest.approx((2, 10), abs=0.2)
    assert data.group_by("treated").agg(pl.mean("x14")).sort("treated")[
        "x14"
    ].to_list() == pytest.approx([0.1, 0.9], abs=0.01)


def test_the_packaged_nhefs_is_the_example_and_comes_from_its_source():
    from examples.make_nhefs import readable

    assert ae.datasets.nhefs().equals(pl.read_csv(NHEFS))
    assert readable().to_csv(index=False, lineterminator="\n") == NHEFS.read_text()


def test_the_rivals_agree_with_us_where_they_must():
    simulation = ae.datasets.imbalance(n_treated=300, n_control=3000)
    treated, weights = simulation.data["treated"] == 1, 0.8 ** np.arange(18)
    ours = match(simulation, weights={f"x{j}": weight for j, weight in enumerate(weights)})
    # Brute force sets each unit's own outcome against its controls, as the ATT does.
    theirs, units = rivals.brute_force(simulation, weights), ours.units.filter(treated)
    assert theirs.mean() == pytest.approx(ours.effect(adjust=False).estimate)
    alone = units["n_treated"] == 1
    assert theirs[alone] == pytest.approx(units["cate"].filter(alone).to_numpy())
    exact = match(simulation, max_loss=0).units["cate"].filter(treated).to_numpy()
    np.testing.assert_allclose(rivals.coarsened_exact(simulation), exact)
