"""The lattice walk, FLAME, the hybrid, no replacement, `min_matches` and the stopping rules."""

import contextlib
import io
import warnings
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

import almostexact as ae
from almostexact.importance.importance import Importance
from almostexact.importance.loss import Loss
from almostexact.matching.lattice import Processed, in_order
from almostexact.matching.methods.base import Matcher
from almostexact.matching.quorums import Quorums
from tests import slow
from tests.helpers import covariate_names, dropped_sets, match, random_table, words
from tests.matching.test_exactness import WEIGHTS, own_loss, random_case


def case(seed, covariates=None):
    """A table, options, and the loss that they imply: learned for odd seeds."""
    rng = np.random.default_rng(seed)
    data, options = random_case(rng, covariates or 1 + seed % 7)
    names = covariate_names(data)
    if seed % 2:
        options["holdout"] = False
        return data, options, own_loss(match(data, **options))
    draw = list(WEIGHTS.values())[seed // 2 % len(WEIGHTS)]
    options["weights"] = dict(zip(names, draw(rng, len(names)).tolist(), strict=True))
    return data, options, slow.fixed_loss(options["weights"])


def sets_of(data, options, loss):
    return slow.all_sets(covariate_names(data), loss, options["max_loss"], options["exact"])


@dataclass(frozen=True)
class Opaque(Loss):
    """Hides that a loss is monotone, so that the walk runs."""

    inner: Loss

    def scores(self, dropped):
        return self.inner.scores(dropped)


@pytest.fixture
def walking(monkeypatch):
    def start():
        usual = Matcher.learn

        def hidden(*arguments):
            found = usual(*arguments)
            loss = Opaque(found.loss.names, found.loss.scale, found.loss.errors, found.loss)
            return Importance(loss, found.source, found.screened)

        monkeypatch.setattr(Matcher, "learn", hidden)

    return start


def test_the_papers_example_of_algorithm_3():
    processed = Processed()
    for members in ({1}, {2}, {3}, {5}, {1, 2}, {1, 3}, {1, 5}):
        processed.generate_new_active_sets(frozenset(members))
    assert processed.generate_new_active_sets(frozenset({2, 3})) == [{1, 2, 3}]


def test_support_alone_does_not_activate_a_set():
    processed = Processed()
    for members in ({1, 2}, {1, 3}, {3, 5}, {5, 6}):
        processed.generate_new_active_sets(frozenset(members))
    assert processed.generate_new_active_sets(frozenset({2, 3})) == [{1, 2, 3}]  # not {2, 3, 5}


@pytest.mark.parametrize("seed", range(6))
def test_the_lattice_gives_every_set_once_and_in_order(seed):
    data, options, loss = case(seed, 6)
    inner = match(data, **options)._study.design.importances[0].loss
    visited = in_order(inner, np.ones(6, bool), np.zeros(6, bool))
    assert [set(np.array(inner.names)[mask]) for mask, _ in visited] == slow.all_sets(
        inner.names, loss
    )


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("replace, min_matches", [(True, 1), (False, 1), (True, 3), (False, 2)])
def test_search_and_walk_equal_the_plain_sequential_version(walking, seed, replace, min_matches):
    data, options, loss = case(seed)
    answers = slow.by_sets(data, sets_of(data, options, loss), replace, min_matches)
    options |= {"replace": replace, "min_matches": min_matches}
    searched = match(data, **options)
    slow.assert_same_groups(searched, data, answers, loss)
    walking()
    walked = match(data, **options)
    slow.assert_same_groups(walked, data, answers, loss)

    def useful(steps):
        return steps.filter(pl.col("balancing_factor") > 0).drop("step")

    assert useful(walked.steps).equals(useful(searched.steps))


@pytest.mark.parametrize("replace, min_matches", [(False, 1), (True, 4), (False, 3)])
def test_search_equals_walk_on_larger_data(walking, replace, min_matches):
    data = random_table(np.random.default_rng(0), 9000, 10, 4, missing=0.02, correlated=True)
    options = {"replace": replace, "min_matches": min_matches, "max_loss": 0.6}
    searched = match(data, **options)
    walking()
    assert (
        match(data, **options)
        .units.drop("group", "cate")
        .equals(searched.units.drop("group", "cate"))
    )


def one_at_a_time(monkeypatch, chosen=True):
    monkeypatch.setattr(Quorums, "plan", lambda quorums, _: setattr(quorums, "_by_one", chosen))


@pytest.mark.parametrize("seed", range(24))
def test_searching_one_profile_at_a_time_equals_the_plain_version(monkeypatch, seed):
    data, options, loss = case(seed)
    one_at_a_time(monkeypatch)
    for needed in (2, 3, 4, 9):
        answers = slow.by_sets(data, sets_of(data, options, loss), True, needed)
        slow.assert_same_groups(match(data, min_matches=needed, **options), data, answers, loss)


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("needed", [2, 5])
def test_both_searches_for_several_matches_agree_on_a_wide_table(monkeypatch, learned, needed):
    data = random_table(np.random.default_rng(needed), 700, 26, 6, 0.02, correlated=True)
    weights = {name: 0.7**j for j, name in enumerate(covariate_names(data))}
    data = data.with_columns(y=pl.sum_horizontal(pl.col(n) * w for n, w in weights.items()))
    options = {"min_matches": needed, "max_loss": 1} | ({} if learned else {"weights": weights})
    planned = match(data, **options).units
    for chosen in (False, True):
        one_at_a_time(monkeypatch, chosen)
        assert match(data, **options).units.equals(planned)


def test_min_matches_with_keys_of_many_words():
    data = random_table(np.random.default_rng(0), 80, 6, missing=0.05)
    weights = {name: 1 + int(name[1:]) for name in covariate_names(data)}
    wide = data.with_columns(pl.lit(0).alias(f"same{j}") for j in range(60))
    more = {name: weights.get(name, 100) for name in covariate_names(wide)}
    for method in ("dame", "flame"):
        options = {"max_loss": 1, "min_matches": 3, "method": method}
        assert dropped_sets(match(wide, weights=more, **options)) == [
            frozenset(weights) if s is None else s
            for s in dropped_sets(match(data, weights=weights, **options))
        ]


@pytest.mark.parametrize("method", ["dame", "flame", "hybrid"])
def test_without_replacement_each_unit_is_in_at_most_one_group(method):
    result = match(random_table(np.random.default_rng(0), 3000, 10), method=method, replace=False)
    groups = result.groups
    assert (groups["n_treated"] + groups["n_control"]).equals(groups["n_main"], check_names=False)
    assert groups["n_main"].sum() == (result.units["status"] == "matched").sum()


def flame_sets(data, options, loss, c, replace, min_matches=1, steps=None):
    """Backward elimination, written plainly."""
    names, treated = covariate_names(data), data["t"].to_numpy()
    key, sets = slow.order_key(loss, names), [frozenset()]

    def waiting(path):
        left = np.array([a is None for a in slow.by_sets(data, path, replace, min_matches)])
        return np.array([(left & ~treated).sum(), (left & treated).sum()])

    while steps is None or len(sets) <= steps:
        before = waiting(sets)
        larger = [sets[-1] | {name} for name in names if name not in sets[-1]]
        larger = [
            s for s in larger if slow.allowed(s, names, loss, options["max_loss"], options["exact"])
        ]
        if not larger:
            break
        quality = {
            s: c * ((before - waiting([*sets, s])) / np.maximum(before, 1)).sum() - loss(s)
            for s in larger
        }
        sets.append(min(larger, key=lambda s: (-round(quality[s], 11), key(s))))
    return sets


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("replace", [True, False])
def test_flame_equals_plain_backward_elimination(seed, replace):
    data, options, loss = case(seed)
    c, needed = [0, 0.05, 1][seed % 3], 1 + (seed % 5 == 0)
    answers = slow.by_sets(
        data, flame_sets(data, options, loss, c, replace, needed), replace, needed
    )
    result = match(data, method="flame", flame_c=c, replace=replace, min_matches=needed, **options)
    slow.assert_same_groups(result, data, answers, loss)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("replace", [True, False])
def test_hybrid_is_flame_and_then_dame_on_what_is_left(walking, seed, replace):
    data, options, loss = case(seed, 6)
    first = flame_sets(data, options, loss, 0.05, replace, steps=seed % 4)
    sets = first + [s for s in sets_of(data, options, loss) if s > first[-1]]
    options |= {"method": "hybrid", "flame_steps": seed % 4, "flame_c": 0.05, "replace": replace}
    for walk in (False, True):
        if walk:
            walking()
        slow.assert_same_groups(
            match(data, **options), data, slow.by_sets(data, sets, replace), loss
        )
        cut = match(data, max_steps=6, **options)
        slow.assert_same_groups(cut, data, slow.by_sets(data, sets[:7], replace), loss)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["flame", "hybrid"])
def test_dames_loss_is_never_above_flames(seed, method):
    data = random_table(np.random.default_rng(seed), 3000, 12, missing=0.02, correlated=seed % 2)
    best, other = (match(data, method=m).units["loss"].fill_null(2) for m in ("dame", method))
    assert (best <= other + 1e-10).all()
    assert (best < other).any()
    assert other.filter(other < 2).max() <= 0.25


def test_flame_ignores_the_outcomes_units():
    data = random_table(np.random.default_rng(0), 2000, 10)
    scaled = data.with_columns(y=pl.col("y") * 1e6 + 5)
    assert dropped_sets(match(scaled, method="flame")) == dropped_sets(match(data, method="flame"))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("walk", [False, True])
def test_stopping_rules_keep_a_first_part_of_the_sequence(walking, seed, walk):
    data, options, loss = case(seed, 6)
    options |= {"max_loss": 1, "replace": seed % 3 > 0}
    sets, treated = sets_of(data, options, loss), data["t"].to_numpy()
    if walk:
        walking()
    result = match(data, max_steps=seed, **options)
    slow.assert_same_groups(result, data, slow.by_sets(data, sets[: seed + 1], options["replace"]))
    assert [set(s) for s in result.steps["dropped"]] == sets[: result.steps.height]
    for name, arm in (("stop_treated", treated), ("stop_control", ~treated)):
        for length in range(1, len(sets) + 1):
            answers = slow.by_sets(data, sets[:length], options["replace"])
            if np.mean([answers[i] is not None for i in np.flatnonzero(arm)]) >= 0.5:
                break
        slow.assert_same_groups(match(data, **{name: 0.5}, **options), data, answers)


@pytest.mark.parametrize("method", ["dame", "flame", "hybrid"])
@pytest.mark.parametrize(
    "options, reason",
    [
        ({"max_steps": 2}, "it reached max_steps=2"),
        ({"stop_treated": 0.3}, "it reached stop_treated=0.3"),
        ({"max_seconds": 0}, "it reached max_seconds=0"),
        ({"max_loss": 0.02}, "no further match was within max_loss=0.02"),
        ({"max_loss": 1}, "every unit was matched"),
        ({"max_loss": 1, "replace": False}, "one arm had no units left"),
    ],
)
def test_summary_says_why_the_run_stopped(method, options, reason):
    data = random_table(np.random.default_rng(1), 1000, 10)
    assert f"Matching stopped because {reason}" in words(match(data, method=method, **options))


@pytest.mark.parametrize("replace", [True, False])
def test_a_time_limit_that_is_not_reached_changes_nothing(replace):
    data = random_table(np.random.default_rng(0), 2000, 10)
    assert match(data, replace=replace, max_seconds=1e6).units.equals(
        match(data, replace=replace).units
    )


def test_steps_give_the_papers_figures():
    data = random_table(np.random.default_rng(0), 200, 5)
    result = match(data, holdout=False, max_steps=8)
    error = slow.ridge_errors(data, slow.fitted_penalties(data))
    waiting, sets = np.array([data["t"].sum(), (~data["t"]).sum()]), dropped_sets(result)
    for step in result.steps.iter_rows(named=True):
        own = data["t"].filter(pl.Series([s == set(step["dropped"]) for s in sets]))
        gained = np.array([own.sum(), (~own).sum()])
        assert (step["matched_treated"], step["matched_control"]) == tuple(gained)
        assert step["balancing_factor"] == pytest.approx((gained / np.maximum(waiting, 1)).sum())
        assert step["pe"] == pytest.approx(error(frozenset(step["dropped"])))
        waiting -= gained


@pytest.mark.parametrize("method", ["dame", "flame"])
@pytest.mark.parametrize("replace", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_same_covariates_as_the_dame_flame_package(method, replace, seed):
    import dame_flame

    rng = np.random.default_rng(seed)
    data = random_table(rng, 80, 6, levels=2).with_columns(pl.col("t").cast(pl.Int64))
    names = covariate_names(data)
    weights = rng.permutation([32, 20, 17, 11, 7, 1.5]) + rng.random(6)
    weights /= weights.sum()
    theirs = getattr(dame_flame.matching, method.upper())(
        adaptive_weights=False, repeats=replace, verbose=0, early_stop_pe=False
    )
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs.fit(data.to_pandas(), "t", "y", weight_array=weights.tolist())
        table = theirs.predict(data.to_pandas())
    expected = {
        row: {name for name in names if values[name] == "*"} for row, values in table.iterrows()
    }
    ours = match(
        data,
        weights=dict(zip(names, weights, strict=True)),
        method=method,
        replace=replace,
        max_loss=1,
    )
    assert {row: s for row, s in enumerate(dropped_sets(ours)) if s is not None} == expected


@pytest.mark.parametrize(
    "options, message",
    [
        ({"flame_c": 1}, 'flame_c has no meaning for method="dame"'),
        ({"method": "flame", "flame_steps": 1}, "flame_steps has no meaning"),
        ({"neighbors": 3}, "neighbors has no meaning"),
        ({"imputations": 3}, 'imputations needs missing="impute"'),
        ({"weights": {"c00": 1}, "learner": "boosting"}, "learner needs a model"),
        ({"weights": "permutation", "max_pe_increase": 0.1}, "max_pe_increase compares refitted"),
        ({"method": "malts", "replace": False}, "replace does not apply"),
        ({"method": "malts", "max_steps": 3}, "max_steps does not apply"),
        ({"method": "malts", "bins": 3}, "bins does not apply"),
        ({"method": "dame-malts"}, "needs a continuous covariate"),
        ({"method": "flam"}, "Did you mean 'flame'"),
        ({"learner": "forest"}, "learner must be one of ridge, boosting"),
        ({"learner": dict}, "an instance of a scikit-learn estimator"),
        ({"min_matches": 0}, "min_matches must be a whole number"),
        ({"stop_treated": 50}, "stop_treated must be a number"),
    ],
)
def test_senseless_options_are_refused_by_name(options, message):
    with pytest.raises(ae.InputError, match=message):
        match(random_table(np.random.default_rng(0), 100, 3), **options)
