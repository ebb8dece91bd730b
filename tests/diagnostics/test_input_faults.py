"""Studies that are read correctly and mislead: each is warned of, and the remedy works."""

import duckdb
import numpy as np
import polars as pl
import pytest

import almostexact as ae
from tests.helpers import confounded, match, nhefs, shared, words


def kinds(result):
    return [warning.split(":")[0] for warning in result.to_dict()["warnings"]]


def first(result):
    return result.to_dict()["warnings"][0]


def base(rows=900):
    rng = np.random.default_rng(0)
    return confounded(rng, rows).with_columns(
        pl.col("y").round(3), size=rng.normal(50, 10, rows).round(2)
    )


def visits(name="patient_id", ids=lambda k: k + 1000, varying=False, patients=120):
    rng = np.random.default_rng(0)
    who = rng.permutation(np.repeat(np.arange(patients), 6))
    treated = rng.random(len(who)) < 0.5 if varying else (rng.random(patients) < 0.5)[who]
    outcome = 2 * treated + 2 * rng.standard_normal(patients)[who] + rng.standard_normal(len(who))
    columns = {name: [ids(k) for k in who.tolist()], "sex": who % 2, "t": treated, "y": outcome}
    return pl.DataFrame(columns)


def schools(rows=2000):
    rng = np.random.default_rng(0)
    school, quality = rng.integers(0, 40, rows), rng.standard_normal(40)
    treated = rng.random(rows) < 1 / (1 + np.exp(-quality[school]))
    outcome = 2 * treated + 3 * quality[school] + rng.standard_normal(rows)
    return pl.DataFrame(
        {"school": school + 101, "sex": np.arange(rows) % 2, "t": treated, "y": outcome}
    )


Y, T, ROW = pl.col("y"), pl.col("t"), pl.int_range(pl.len())
BINARY = base().with_columns(y=Y > 7)
FAULTS = {
    "multiple": (base().with_columns(x=4 * Y), {}, "x reproduces"),
    "logarithm": (base().with_columns(x=-(Y + 9).log()), {}, "x reproduces"),
    "rounded": (base().with_columns(x=Y.round()), {}, "x reproduces"),
    "with gaps": (base().with_columns(x=pl.when(ROW % 3 > 0).then(Y)), {}, "x reproduces"),
    "bands": (base().with_columns(x=pl.format("band {}", (Y // 5).cast(int))), {}, "x reproduces"),
    "pass mark": (base().with_columns(x=Y > 6), {}, "x reproduces"),
    "change": (base().with_columns(x=Y + pl.col("size")), {}, "size, x together reproduce"),
    "words": (BINARY.with_columns(x=pl.format("{}", "y")), {}, "x reproduces"),
    "date of death": (BINARY.with_columns(x=pl.when(Y).then("size")), {}, "x reproduces"),
    "score": (BINARY.with_columns(x=base()["y"]), {}, "x reproduces"),
    "ward": (base().with_columns(x=pl.format("{}", "t")), {}, "x separates the arms"),
    "wards": (base().with_columns(x=2 * pl.col("c") + T), {}, "x separates the arms"),
    "dose": (base().with_columns(x=T * pl.col("size")), {}, "x separates the arms"),
    "threshold": (base().with_columns(x=pl.col("size") + 99 * T), {}, "x separates the arms"),
    "only if treated": (base().with_columns(x=pl.when(T).then("d")), {}, "x separates the arms"),
    "with slips": (base().with_columns(x=T ^ (ROW % 150 == 0)), {}, "x separates the arms"),
    "patients": (visits(), {}, 'cluster="patient_id"'),
    "unused ids": (visits("Ref", "P-{}".format), {"covariates": ["sex"]}, 'cluster="Ref"'),
    "crossover": (visits("Subject No", varying=True), {}, 'cluster="Subject No"'),
    "appended twice": (pl.concat([base(), base()]), {}, "about 50% of the rows repeat"),
    "overlapping exports": (pl.concat([base(), base()[:300]]), {}, "about 25% of the rows repeat"),
    "exact on codes": (schools(), {"exact": ["school"]}, "units agree on it only by bin"),
    "codes": (schools(), {}, 'bins={"school": None}'),
    "spaces": (
        base().with_columns(
            d=pl.format("d{}{}", "d", pl.when(T).then(pl.lit(" ")).otherwise(pl.lit("")))
        ),
        {},
        "differ only in spaces",
    ),
    "case": (
        base().with_columns(
            d=pl.format("{}{}", pl.when(T).then(pl.lit("D")).otherwise(pl.lit("d")), "d")
        ),
        {},
        "differ only in letter case",
    ),
    "rounding": (
        base().with_columns(d=pl.col("d") + 0.3 + 1e-12 * T),
        {},
        "only in rounding error",
    ),
    "written once": (
        base().sort("b").with_columns(b=pl.when(pl.col("b").is_first_distinct()).then("b")),
        {},
        "fill them down",
    ),
    "outcome code": (base().with_columns(base()["y"].scatter([3, 9], -999)), {}, "It is -999"),
    "covariate code": (base().with_columns(base()["size"].scatter([3], 999)), {}, "It is 999"),
    "unknown arm": (
        base().with_columns(t=pl.when(ROW % 20 == 0).then(9).otherwise(T.cast(int))),
        {"treated": 1},
        "whose t may be unknown",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_fault_is_the_first_warning(fault):
    data, options, expected = FAULTS[fault]
    with pytest.warns(ae.MatchWarning):
        result = match(data, **options)
    assert expected in first(result)


@pytest.mark.parametrize(
    "fault",
    [
        "change",
        "ward",
        "unused ids",
        "overlapping exports",
        "codes",
        "spaces",
        "written once",
        "outcome code",
    ],
)
def test_duckdb_gives_the_same_warnings(fault):
    data, options, _ = FAULTS[fault]
    ours = match(duckdb.from_arrow(data.to_arrow()), **options)
    assert ours.to_dict()["warnings"] == match(data, **options).to_dict()["warnings"]


def test_repeats_are_found_in_data_too_large_to_check_whole():
    data = visits(patients=40_000).drop("sex").with_columns(a=ROW % 2)
    assert "about 6 rows for each patient_id" in first(match(data, covariates=["a"]))
    chunked = match(duckdb.from_arrow(data.to_arrow()), covariates=["a"], memory_limit="100MB")
    assert "about 6 rows for each patient_id" in first(chunked)
    once = data.drop("patient_id")
    assert "about 50% of the rows" in first(match(pl.concat([once, once])))


def test_the_remedies_give_the_true_effect_and_end_the_warning():
    clustered = match(visits(), cluster="patient_id", holdout=False)
    assert "Repeated units" not in kinds(clustered)
    assert (
        clustered.effect().se > 1.8 * match(visits(), covariates=["sex"], holdout=False).effect().se
    )
    assert match(schools()).effect().estimate > 3
    for options in ({}, {"exact": ["school"]}):
        apart = match(schools(), bins={"school": None}, **options)
        assert kinds(apart) == []
        assert apart.effect().estimate == pytest.approx(2, abs=0.2)
    assert "Exact only by bin" not in kinds(match(schools(), exact=["school"], bins={"school": 5}))


SOUND = {
    "plain": base(),
    "strong baseline": base().with_columns(y=30 * pl.col("size") + 2 * T + Y % 1),
    "one dominant cause": base().with_columns(y=100 * pl.col("a") + 2 * T + Y % 1),
    "no noise": confounded(np.random.default_rng(0), 900, noise=0),
    "binary outcome": BINARY.drop("size"),
    "hospitals in both arms": base().with_columns(hospital_id=pl.format("H{}", ROW % 30)),
    "genotypes": base().with_columns(gene=pl.Series(["AA", "Aa", "aa"] * 300)),
    "top-coded": base().with_columns(size=(pl.col("size") * 1.6).clip(0, 99).round()),
    "mostly missing": base().with_columns(size=pl.when(pl.col("size") > 55).then("size")),
    "a steep curve": base().with_columns(
        size=pl.col("size").round(), y=(pl.col("size") / 9).exp() + Y
    ),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_study_is_quiet(name):
    assert set(kinds(match(SOUND[name], max_loss=1))) <= {"Leftover imbalance"}


@pytest.mark.parametrize("design", ["irrelevant", "decaying", "imbalance", "noisy", "missing"])
def test_the_papers_designs_have_no_fault_of_input(design):
    data = getattr(ae.datasets, design)(n_treated=1000, n_control=2000).data
    result = ae.match(data, treatment="treated", outcome="outcome")
    assert set(kinds(result)) <= {"Poor overlap", "Extreme weights", "Leftover imbalance"}


def test_real_studies_are_quiet_until_an_outcome_is_among_the_covariates():
    assert kinds(nhefs()) == []
    rhc, roles = shared("rhc.csv.gz"), {"treatment": "rhc", "outcome": "died30"}
    assert kinds(ae.match(rhc.drop("days30"), **roles)) == ["Leftover imbalance"]
    assert "days30 reproduces the outcome" in first(ae.match(rhc, **roles))


def test_the_summary_and_the_report_lead_with_the_warning_also_after_loading(tmp_path):
    result = match(FAULTS["ward"][0])
    page = (result.save(tmp_path) / "report.html").read_text()
    for text in (words(result), page, words(ae.load(tmp_path))):
        assert text.index("Separation") < text.index("the estimated effect")
    assert kinds(result) == ["Separation"]
