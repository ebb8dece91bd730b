"""A confidential report shows no value or label that under ten units hold."""

import base64
import datetime as dt
import re

import numpy as np
import polars as pl
import pytest

from almostexact.reporting import figures
from tests.helpers import confounded, match

RNG = np.random.default_rng(0)
DATA = confounded(RNG, 900).with_columns(
    born=pl.Series(
        [dt.date(1930, 1, 1) + dt.timedelta(int(d)) for d in RNG.permutation(9000)[:900]]
    ),
    pay=RNG.permutation(90_000)[:900] + 7_100_000,
    town=pl.Series(["Hamlet"] * 6 + ["City", "Port"] * 447),
)


def shown(result, path, **options):
    """The page, with the text of its pictures."""
    page = result.report(path / "report.html", **options).read_text()
    pictures = [base64.b64decode(code).decode() for code in re.findall(r'base64,([^"]+)', page)]
    labels = [text for picture in pictures for text in re.findall(r">([^<]+)</text>", picture)]
    return " ".join([re.sub(r'base64,[^"]+', "", page), *labels])


@pytest.mark.parametrize(
    "by, secret, kept",
    [
        ("born", r"19[345]\d-\d\d", "bin 1 of 5 (lowest)"),
        ("pay", r"71\d{5}", "bin 3 of 5"),
        ("town", "Hamlet", "Port"),
    ],
)
def test_subgroups_give_no_rare_value_away(tmp_path, by, secret, kept):
    result = match(DATA, covariates=["a", "b", by], max_loss=1, holdout=False)
    assert re.search(secret, shown(result, tmp_path, by=by))
    closed = shown(result, tmp_path, by=by, confidential=True)
    assert not re.search(secret, closed)
    assert kept in closed


def test_rare_arms_marks_for_missing_and_examples_in_warnings_are_withheld(tmp_path):
    arms = pl.Series(np.where(DATA["t"], "drug", "nothing")).scatter([1, 2], "Dr Rare's cure")
    data = DATA.with_columns(DATA["y"].scatter(4, -99997), t=arms).select("a", "t", "y")
    data = data.with_columns(data["a"].cast(pl.String).scatter(7, "moved to Elm St"))
    data.write_csv(tmp_path / "study.csv")
    result = match(tmp_path / "study.csv", treated="drug", na=["moved to Elm St"])
    opened, closed = (shown(result, tmp_path, confidential=flag) for flag in (False, True))
    for secret in ("Dr Rare", "Elm St", "-99997"):
        assert secret in opened
        assert secret not in closed
    assert "Code for missing" in closed


def test_no_bar_or_step_of_a_plot_stands_for_few_units():
    study = match(DATA, max_loss=1)._study
    heights = [
        bar.get_height() for bar in figures.draw(study, "cates", "att", None, 10)[0].axes[0].patches
    ]
    assert min(height for height in heights if height) >= 10
    shares = figures.draw(study, "tradeoff", "att", None, 10)[0].axes[0].lines[0].get_xdata()
    assert np.diff([0, *shares]).min() * study.design.counts.statuses[1, 0] > 9.99
