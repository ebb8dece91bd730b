"""The columns of `units`, `groups` and `covariates`, in memory and in shards alike."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from almostexact.encoding.sample import Covariate, Sample
from almostexact.estimation.census import Census
from almostexact.estimation.shown import Shown
from almostexact.reading.table import make_room
from almostexact.runtime.arrays import Bools, Floats, Ints

STATUSES = ("matched", "unmatched", "holdout", "excluded")
GROUP_COLUMNS = ("group", "n_treated", "n_control", "n_main", "loss", "cate", "se")


def floats(name: str, values: Floats) -> pl.Series:
    return pl.Series(name, values, nan_to_null=True)


def with_id(ours: list[pl.Series], ids: pl.Series | None, any_case: bool = False) -> pl.DataFrame:
    if ids is not None:
        renamed = make_room([ids.name], [column.name for column in ours], any_case)
        ours = [ours[0], ids.alias(renamed.get(ids.name, ids.name)), *ours[1:]]
    return pl.DataFrame(ours)


def group_codes(sample: Sample, shown: Shown, chosen: Ints | slice = slice(None)) -> Ints:
    """Covariates by groups: the code matched on, or the missing code where it was dropped."""
    codes = sample.codes.take(shown.examples()[chosen], axis=1)
    missing = np.array([[covariate.size] for covariate in sample.covariates], codes.dtype)
    return np.where(shown.dropped()[chosen].T, missing, codes)


def group_figures(shown: Shown) -> pl.DataFrame:
    counts = shown.by_group(lambda run: run.groups.counts).astype(np.int64)
    return pl.DataFrame(
        [
            floats("loss", shown.by_group(lambda run: run.losses)),
            floats("cate", shown.by_group(lambda run: run.cates)),
            pl.Series("n_treated", counts[:, 1]),
            pl.Series("n_control", counts[:, 0]),
        ]
    )


def group_table(
    covariates: Sequence[Covariate], codes: Ints, figures: pl.DataFrame, any_case: bool = False
) -> pl.DataFrame:
    renamed = make_room([covariate.name for covariate in covariates], GROUP_COLUMNS, any_case)
    values = [
        c.decode(own).alias(renamed.get(c.name, c.name))
        for c, own in zip(covariates, codes, strict=True)
    ]
    return pl.DataFrame([figures["group"], *values, *figures.select(GROUP_COLUMNS[1:])])


def covariate_table(
    covariates: Sequence[Covariate], losses: Floats, census: Census, screened: Bools
) -> pl.DataFrame:
    return pl.DataFrame(
        [
            pl.Series("covariate", [covariate.name for covariate in covariates], pl.String),
            floats("loss", losses),
            pl.Series("levels", [covariate.size for covariate in covariates]),
            floats("share_matched_on", census.kept / (census.matched or np.nan)),
            pl.Series("binned", [covariate.cuts is not None for covariate in covariates]),
            pl.Series("screened", screened),
        ]
    )
