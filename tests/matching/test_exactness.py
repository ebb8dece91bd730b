"""The search against both brute-force solutions."""

from fractions import Fraction
from functools import cache

import numpy as np
import polars as pl
import pytest

from almostexact.matching import gaps, membership, scanning, score_tables, search
from tests import slow
from tests.helpers import covariate_names, dropped_sets, match, random_table

WEIGHTS = {
    "distinct": lambda rng, p: rng.random(p).round(6) + 0.001,
    "equal": lambda rng, p: np.ones(p),
    "tenths": lambda rng, p: rng.choice([0.1, 0.2, 0.3], p),
    "zeros": lambda rng, p: np.append(1.0, rng.choice([0.0, 0.0, 1.0, 2.0], p - 1)),
    "far apart": lambda rng, p: 10.0 ** rng.integers(-6, 5, p),
}


def random_case(rng, covariates):
    data = random_table(
        rng,
        rows=int(rng.integers(40, 130)),
        covariates=covariates,
        levels=int(rng.choice([2, 3, 9])),
        missing=rng.choice([0, 0.05, 0.3]),
        correlated=rng.random() < 0.5,
        twins=rng.random() < 0.3,
    )
    exact = list(rng.choice(covariate_names(data), int(rng.random() < 0.25)))
    return data, {"max_loss": float(rng.choice([1, 1, 0.5, 0.25, 0])), "exact": exact}


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("seed", range(14))
def test_fixed_weights_agree_with_both_brute_force_solutions(kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    data, options = random_case(rng, 1 + seed % 7)
    names = covariate_names(data)
    weights = dict(zip(names, WEIGHTS[kind](rng, len(names)).tolist(), strict=True))
    loss = slow.fixed_loss(weights)
    answers = slow.by_pairs(data, loss, **options)
    assert answers == slow.by_sets(data, slow.all_sets(names, loss, **options))
    slow.assert_same_groups(match(data, weights=weights, **options), data, answers, loss)


@pytest.mark.parametrize("seed", range(30))
def test_learned_loss_agrees_with_both_brute_force_solutions(seed):
    rng = np.random.default_rng(seed)
    data, options = random_case(rng, 1 + seed % 6)
    result, names = match(data, holdout=False, **options), covariate_names(data)
    learned = result.to_dict()["importance"] == "ridge"
    loss = slow.ridge_loss(data) if learned else slow.fixed_loss(dict.fromkeys(names, 1))
    answers = slow.by_pairs(data, loss, **options)
    assert answers == slow.by_sets(data, slow.all_sets(names, loss, **options))
    slow.assert_same_groups(result, data, answers, loss)


@pytest.mark.parametrize("covariates, levels", [(65, 2), (70, 5), (130, 2), (300, 3)])
@pytest.mark.parametrize("kind", ["distinct", "equal", "zeros"])
def test_keys_of_many_words_agree_with_brute_force(covariates, levels, kind):
    rng = np.random.default_rng(covariates)
    data = random_table(rng, 70, covariates, levels, missing=0.02, correlated=True)
    names = covariate_names(data)
    weights = dict(zip(names, WEIGHTS[kind](rng, covariates).tolist(), strict=True))
    loss = slow.fixed_loss(weights)
    slow.assert_same_groups(
        match(data, weights=weights, max_loss=1), data, slow.by_pairs(data, loss), loss
    )


def own_loss(result):
    """The library's score of one set at a time, which shares no bound or cache with the search."""
    loss = result._study.design.importances[0].loss
    return cache(lambda dropped: float(loss.of(np.array([[n in dropped for n in loss.names]]))[0]))


@pytest.mark.parametrize(
    "covariates, levels, rows", [(70, 2, 90), (40, 6, 90), (12, 4, 400), (16, 2, 400)]
)
@pytest.mark.parametrize("correlated", [False, True])
def test_learned_bounds_never_prune_the_best_set(covariates, levels, rows, correlated):
    rng = np.random.default_rng(covariates)
    data = random_table(rng, rows + 1500, covariates, levels, 0.03, correlated, twins=correlated)
    result = match(data[:rows], holdout=data[rows:], max_loss=1)
    slow.assert_same_groups(result, data[:rows], slow.by_pairs(data[:rows], own_loss(result)))


def test_units_that_differ_only_past_the_first_word_are_told_apart():
    rng = np.random.default_rng(0)
    tail = random_table(rng, 150, 8, missing=0.05)
    data = tail.with_columns(pl.lit(1).alias(f"same{j}") for j in range(70))
    weights = {name: 100 if "same" in name else 1 + int(name[1:]) for name in covariate_names(data)}
    result = match(data, weights=weights, max_loss=1)
    slow.assert_same_groups(result, data, slow.by_pairs(data, slow.fixed_loss(weights)))


@pytest.mark.parametrize("scan", [64, 4096])
@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("levels, missing", [(3, 0.01), (2, 0)])
def test_scanning_gives_the_same_sets_as_branching(monkeypatch, scan, learned, levels, missing):
    data = random_table(np.random.default_rng(1), 3000, 18, levels, missing)
    options = {} if learned else {"weights": dict.fromkeys(covariate_names(data), 1)}
    branched = match(data, max_loss=1, **options)
    monkeypatch.setattr(search.Searcher, "_plan", lambda *_: search.Plan(scan))
    assert match(data, max_loss=1, **options).units.equals(branched.units)


@pytest.mark.parametrize("seed", range(25))
def test_the_search_over_all_pairs_agrees_with_the_kernel(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    data, options = random_case(rng, 1 + seed % 11)
    names = covariate_names(data)
    choices = [
        {"weights": dict(zip(names, kind(rng, len(names)), strict=True))}
        for kind in WEIGHTS.values()
    ]
    choices += [{"holdout": False}, {"holdout": False, "screen": True}, {"replace": False}]
    choices.append(choices[0] | {"method": "hybrid", "flame_steps": 1})
    expected = [match(data, **options, **own).units for own in choices]
    monkeypatch.setattr(search, "is_loaded", lambda _: False)
    monkeypatch.setattr(search.Searcher, "_search", None)
    for own, units in zip(choices, expected, strict=True):
        assert match(data, **options, **own).units.equals(units)


def with_bitmaps(monkeypatch):
    monkeypatch.setattr(
        search.Searcher, "_plan", lambda searcher, _, trie: search.Plan(0, searcher._bitmaps(trie))
    )


@pytest.mark.parametrize("seed", range(20))
def test_the_scan_kernel_agrees_with_brute_force(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    with_bitmaps(monkeypatch)
    data, options = random_case(rng, int(rng.choice([1, 3, 6, 12, 40])))
    names = covariate_names(data)
    for kind in WEIGHTS.values():
        weights = dict(zip(names, kind(rng, len(names)).tolist(), strict=True))
        answers = slow.by_pairs(data, slow.fixed_loss(weights), **options)
        slow.assert_same_groups(match(data, weights=weights, **options), data, answers)
    result = match(data, holdout=False, **options)
    slow.assert_same_groups(result, data, slow.by_pairs(data, own_loss(result), **options))


@pytest.mark.parametrize("options", [{}, {"screen": True}, {"exact": ["c03"]}, {"replace": False}])
@pytest.mark.parametrize("covariates, levels, twins", [(18, 3, False), (45, 6, True)])
def test_the_scan_kernel_agrees_with_branching(monkeypatch, covariates, levels, twins, options):
    data = random_table(np.random.default_rng(1), 4000, covariates, levels, 0.03, twins, twins)
    branched = match(data, max_loss=1, bins=None, **options)
    with_bitmaps(monkeypatch)
    assert match(data, max_loss=1, bins=None, **options).units.equals(branched.units)


def test_the_scan_kernel_tells_apart_levels_that_share_a_bitmap(monkeypatch):
    data = random_table(np.random.default_rng(0), 3000, 3, 900)
    options = {"weights": dict.fromkeys(covariate_names(data), 1), "bins": None, "max_loss": 1}
    branched = match(data, **options)
    with_bitmaps(monkeypatch)
    assert branched.covariates["levels"].max() > 512
    assert match(data, **options).units.equals(branched.units)


@pytest.mark.parametrize(
    "covariates, options", [(6, {}), (6, {"exact": ["c01"]}), (7, {"max_loss": 0.4}), (30, {})]
)
def test_tries_without_a_missing_covariate_agree_with_brute_force(monkeypatch, covariates, options):
    blanked, real = [], gaps._blanked
    monkeypatch.setattr(gaps, "_blanked", lambda *given: blanked.append(given[2]) or real(*given))
    monkeypatch.setattr(gaps, "_KEYS_PER_VISIT", 10**6)
    monkeypatch.setattr(search, "_FEWEST_FOR_GAPS", 1)
    monkeypatch.setattr(search.Searcher, "_is_small", lambda *_: False)
    data = random_table(np.random.default_rng(covariates), 400, covariates, 3, 0.2)
    options = {"max_loss": 1} | options
    weights = {name: 1.5**j for j, name in enumerate(covariate_names(data))}
    answers = slow.by_pairs(data, slow.fixed_loss(weights), **options)
    slow.assert_same_groups(match(data, weights=weights, **options), data, answers)
    assert len(blanked) > 2 * len(set(blanked)) > 2  # some tries lack two covariates
    if covariates < 30:
        result = match(data, holdout=False, **options)
        slow.assert_same_groups(result, data, slow.by_pairs(data, own_loss(result), **options))


@pytest.mark.parametrize("seed", range(12))
def test_no_set_scores_below_the_sum_of_its_floors(seed):
    rng = np.random.default_rng(seed)
    data = random_table(rng, 600, 9, 4, 0.05, correlated=seed % 3 > 0, twins=seed % 2 == 1)
    loss = match(data, holdout=False)._study.design.importances[0].loss
    sets = (np.arange(2**9)[:, None] >> np.arange(9) & 1).astype(bool)
    assert (sets @ loss.floors <= loss.scores(sets)).all()
    assert loss.floors.sum() > 0.01 * loss.scale
    for chosen in sets[rng.integers(1, len(sets), 10)]:
        assert (sets @ loss.floors_among(chosen) <= loss.scores(sets)).all()


@pytest.mark.parametrize("learned", [False, True])
def test_the_scan_kernel_agrees_with_branching_among_many_blocks(monkeypatch, learned):
    data = random_table(np.random.default_rng(5), 300_000, 14, 5, 0.02)
    holdout, data = data[:3000], data[3000:].with_columns(t=pl.int_range(pl.len()) < 300)
    weights = {name: 1.3**j for j, name in enumerate(covariate_names(data))}
    options = {"holdout": holdout} if learned else {"weights": weights}
    with monkeypatch.context() as patched:
        patched.setattr(search.Searcher, "_plan", lambda *_: search.Plan(0))
        branched = match(data, max_loss=1, **options)
    with_bitmaps(monkeypatch)
    assert match(data, max_loss=1, **options).units.equals(branched.units)
    profiles = data.filter(~pl.col("t")).select(covariate_names(data)).n_unique()
    assert profiles > scanning.LANES**2


def test_a_tiny_cache_of_losses_changes_nothing(monkeypatch):
    data = random_table(np.random.default_rng(2), 2000, 14, correlated=True)
    roomy = match(data)
    monkeypatch.setattr(search, "_CACHE_BYTES", 64)
    monkeypatch.setattr(score_tables, "MOST_TABULATED", 0)
    assert match(data).units.equals(roomy.units)


def test_members_that_are_looked_up_again_equal_stored_ones(monkeypatch):
    data = random_table(np.random.default_rng(3), 2000, 8, missing=0.3)
    stored = match(data, max_loss=1)
    for name, value in (
        ("_KEPT_PER_PROFILE", 0),
        ("_BLOCK_ENTRIES", 50),
        ("_GROUPS_PER_SPAN", 100),
    ):
        monkeypatch.setattr(membership, name, value)
    looked_up = match(data, max_loss=1)
    assert looked_up.units.equals(stored.units)
    assert looked_up.effect("ate") == stored.effect("ate")


def one_treated(treated, *controls):
    rows = [treated, *controls]
    return pl.DataFrame(rows, list("abcd"), orient="row").with_columns(
        t=pl.int_range(pl.len()) == 0
    )


@pytest.mark.parametrize(
    "weights",
    [
        (0.1, 0.2, 0.3, 5),
        (0.1, 0.7, 0.8, np.pi),
        (1 / 3, 1 / 3, 2 / 3, 1),
        (1e-300, 2e-300, 3e-300, 1e-299),
    ],
)
def test_equal_losses_tie_despite_rounding_and_the_smaller_set_wins(weights):
    data = one_treated((0, 0, 0, 0), (1, 1, 0, 0), (0, 0, 1, 0))
    result = match(data, weights=dict(zip("abcd", weights, strict=True)), max_loss=1)
    assert dropped_sets(result)[0] == {"c"}


def test_a_loss_equal_to_the_limit_is_kept():
    data = one_treated((0, 0, 0, 0), (1, 1, 0, 0))
    weights = {"a": 0.1, "b": 0.2, "c": 0.3, "d": 0.4}
    assert dropped_sets(match(data, weights=weights, max_loss=0.3))[0] == {"a", "b"}
    assert dropped_sets(match(data, weights=weights, max_loss=0.2999999))[0] is None
    thirds = {"a": Fraction(1, 6), "b": Fraction(1, 6), "c": Fraction(2, 3), "d": 0}
    assert dropped_sets(match(data, weights=thirds, max_loss=1 / 3))[0] == {"a", "b"}


def test_missing_value_never_agrees():
    data = one_treated((None, 0, 0, 0), (None, 0, 0, 0), (1, 0, 0, 0))
    result = match(data, weights=dict.fromkeys("abcd", 1))
    assert dropped_sets(result) == [{"a"}] * 3


def test_unit_stays_unmatched_when_nothing_is_left_to_match_on():
    data = one_treated((0, 0, 0, 0), (1, 1, 1, 1))
    assert dropped_sets(match(data, weights=dict.fromkeys("abcd", 1), max_loss=1)) == [None, None]


def test_max_loss_of_zero_is_exact_matching_even_with_a_zero_weight():
    data = one_treated((0, 0, 0, 0), (0, 0, 0, 1))
    assert (
        dropped_sets(match(data, weights={"a": 1, "b": 1, "c": 1, "d": 0}, max_loss=0))[0] is None
    )


@pytest.mark.parametrize("levels", [255, 256, 257, 70_000])
def test_any_number_of_levels_keeps_its_codes_apart(levels):
    values = pl.Series([*range(levels), None] * 2)
    data = pl.DataFrame(
        {"x": values, "z": values.cast(pl.String), "t": np.repeat([0, 1], levels + 1)}
    )
    units = match(data, weights={"x": 1, "z": 1}, bins=None, max_loss=1).units
    assert units["group"].drop_nulls().n_unique() == levels
    assert units["n_treated"].to_list() == [*[1] * levels, None] * 2


@pytest.mark.parametrize("seed", range(4))
def test_answer_ignores_row_order_column_order_labels_units_and_threads(seed):
    rng = np.random.default_rng(seed)
    data = random_table(rng, 7000, 10, 4, missing=0.04, correlated=True, twins=True)
    data, holdout = data[:6000], data[6000:]
    first = match(data, holdout=holdout, threads=1)

    def disguise(table, order):
        labels = [
            pl.col(name).replace_strict({0: "z", 1: "b", 2: "k", 3: "a"})
            for name in covariate_names(table)
        ]
        return table[order].with_columns(*labels, y=pl.col("y") * 1024).select(table.columns[::-1])

    order = rng.permutation(6000)
    second = match(
        disguise(data, order), holdout=disguise(holdout, rng.permutation(1000)), threads=3
    )
    sets = dropped_sets(first)
    assert dropped_sets(second) == [sets[row] for row in order]
    assert second.units["loss"].equals(first.units["loss"][order])
    assert second.effect().estimate == pytest.approx(1024 * first.effect().estimate, rel=1e-7)


def test_scores_of_leading_covariates_rule_out_no_best_set(monkeypatch):
    data = random_table(np.random.default_rng(4), 40_000, 13, 6, missing=0.03, correlated=True)
    tabulated = match(data, max_loss=1)
    monkeypatch.setattr(score_tables, "MOST_TABULATED", 0)
    assert match(data, max_loss=1).units.equals(tabulated.units)
