"""Rows that are not independent: several of one unit, or copies of one row.

A random sample would part the rows that belong together. These checks sample by a hash instead,
which keeps all rows with a value or none, in any partition of the data.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import polars as pl

from almostexact.encoding.data import EncodedData, name_order
from almostexact.encoding.encoder import Encoder
from almostexact.encoding.selection import is_id_name
from almostexact.errors import option
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.runtime.hashing import hashed, mixed

_PERSON = (
    "patient|subject|person|participant|respondent|individual|customer|client|user|member|student"
    "|pupil|employee|worker|child|firm|household|family|case|unit|pat|pt|subj|resp|hh"
)
_UNIT_NAME = re.compile(
    rf"(.*[\W_])?({_PERSON})[\W_]*(id|no|nr|num|number|code|key|#)\.?|{_PERSON}"
    r"|id|[puep]id|pidp|mrn|usubjid|seqn"
)
_MOST_COLUMNS = 4
_FEWEST_UNITS = 8
_KEPT_ROWS = 100_000
_FINGERPRINTS = 3_000
_FEWEST_KEPT = 500  # values
_ALL = 2**64 - 1


@dataclass(frozen=True)
class Units:
    """For a column's values with a hash up to `limit`: their rows, and how many are treated."""

    name: str
    counts: pl.DataFrame  # value, hash, rows, treated
    limit: int = _ALL

    @classmethod
    def of(cls, column: pl.Series, treated: Bools, included: Bools) -> "Units":
        values = column if column.dtype.is_numeric() else column.cast(pl.String)
        rows = pl.DataFrame({"value": values, "hash": values.hash(), "treated": treated})
        rows = rows.filter(values.is_not_null() & pl.Series(included))
        for limit in (_ALL // (1 + rows.height // _KEPT_ROWS), _ALL):
            kept = rows.filter(pl.col("hash") <= pl.lit(limit, pl.UInt64))
            counts = kept.group_by("value", "hash").agg(rows=pl.len(), treated=pl.sum("treated"))
            if counts.height >= _FEWEST_KEPT or limit == _ALL:
                break
        return cls(column.name, counts.cast({"rows": pl.Int64, "treated": pl.Int64}), limit)

    def merged(self, other: "Units") -> "Units":
        both = pl.concat([self.counts, other.counts]).group_by("value", "hash").sum().sort("hash")
        limit = min(self.limit, other.limit, *both["hash"][_KEPT_ROWS : _KEPT_ROWS + 1])
        return Units(self.name, both.filter(pl.col("hash") <= pl.lit(limit, pl.UInt64)), limit)


def _names_units(name: str) -> bool:
    return bool(_UNIT_NAME.fullmatch(name.strip().casefold()))


def unit_columns(head: Table, encoder: Encoder) -> list[str]:
    """The columns that may name units, to judge by the first rows."""
    options, covariates = encoder.options, encoder.covariates
    if options.cluster is not None:
        return []
    few = [c.name for c in covariates if c.cuts is None and c.size < _FEWEST_UNITS]
    arms = cache(partial(encoder.arms, head))
    passed_over, ranked = {*options.roles, *few}, []
    for column in (head.frame[name] for name in head.frame.columns if name not in passed_over):
        named = _names_units(column.name)
        like_id = named or is_id_name(column.name)
        worded = column.dtype in (pl.String, pl.Categorical, pl.Enum)
        if not (worded or column.dtype.is_integer() or (like_id and column.dtype.is_numeric())):
            continue
        hashes, treated = column.hash().to_numpy(), arms()[0]
        distinct = len(np.unique(hashes))
        in_both = len(np.intersect1d(hashes[treated], hashes[~treated]))
        if distinct > 3 and (named or in_both <= 0.1 * distinct + 1):
            ranked.append((not named, not like_id, -distinct, column.name))
    return [name for *_, name in sorted(ranked)[:_MOST_COLUMNS]]


def repeated_units(columns: Sequence[Units]) -> tuple[str, str] | None:
    """The first column whose values are units with several rows, and a warning."""
    for units in columns:
        rows, treated = units.counts["rows"].to_numpy(), units.counts["treated"].to_numpy()
        if not len(rows) or rows[rows > 1].sum() < 0.2 * rows.sum():
            continue
        share = treated.sum() / rows.sum()
        by_chance = np.sum(1 - share**rows - (1 - share) ** rows)
        mixed = np.count_nonzero((treated > 0) & (treated < rows))
        one_arm = (
            by_chance >= _FEWEST_UNITS and mixed <= 0.1 * by_chance and not _is_threshold(units)
        )
        if one_arm or (_names_units(units.name) and len(rows) >= 20):
            each = (
                f"{rows.mean():.1f}".removesuffix(".0")
                if rows.mean() < 10
                else f"{rows.mean():,.0f}"
            )
            return units.name, (
                f"Repeated units: there are about {each} rows for each {units.name}. The interval "
                "takes all rows to be independent, so it is likely to be too narrow. Allow for that "
                f"with {option('cluster', units.name)}."
            )
    return None


def _is_threshold(units: Units) -> bool:
    """A quantity above which all are treated, such as an age limit, names no units."""
    if not units.counts["value"].dtype.is_numeric() or is_id_name(units.name):
        return False
    ordered = units.counts.sort("value")
    in_arm = (2 * ordered["treated"] > ordered["rows"]).to_numpy()
    return bool(np.count_nonzero(np.diff(in_arm)) <= 1)


def fingerprints(data: EncodedData, outcome: Floats | None, all_rows: int) -> Ints:
    """For some rows, with all their copies: hashes of the outcome, and of the arm and covariates.

    `data` may be one partition of `all_rows`.
    """
    if outcome is None:
        return np.zeros((2, 0), np.uint64)
    outcomes = hashed(outcome)
    kept = np.flatnonzero(outcomes <= np.uint64(_ALL // (1 + all_rows // _FINGERPRINTS)))
    if (
        len(kept) * all_rows > 5 * _FINGERPRINTS * data.rows
    ):  # an outcome of few values is no sample
        kept = kept[:0]
    profiles = hashed(data.treated[kept])
    for j in name_order(data.names):
        values = data.covariates[j].values
        own = data.codes[j, kept] if values is None else np.nan_to_num(values[kept], nan=np.inf)
        profiles = mixed(profiles, own)
    return np.array([outcomes[kept], profiles])


def duplicated_rows(prints: Ints, has_quantities: bool) -> list[str]:
    """`has_quantities` says that some covariate has many values."""
    outcomes, profiles = prints
    _, firsts, copies = np.unique(mixed(outcomes, profiles), return_index=True, return_counts=True)
    if len(copies) < 30 or copies.sum() < 1.1 * len(copies):
        return []
    all_alike = any(np.mean(copies % times == 0) > 0.95 for times in (2, 3, 5, 7))
    # Rows can agree by chance if the outcome has few values, or follows from the covariates.
    rarely_tied = len(np.unique(outcomes)) > 0.9 * len(copies)
    noisy = has_quantities or len(np.unique(profiles[firsts])) < 0.9 * len(copies)
    if not (all_alike or (rarely_tied and noisy)):
        return []
    share = 1 - len(copies) / copies.sum()
    return [
        f"Duplicated rows: about {share:.0%} of the rows repeat another in the treatment, the "
        "outcome and every covariate. If they are copies, the interval is too narrow: remove them."
    ]
