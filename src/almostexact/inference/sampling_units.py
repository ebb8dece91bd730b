"""Which units were sampled together: clusters, and the strata of a survey."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import polars as pl

from almostexact.backends.backend import Backend
from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import EncodedRows
from almostexact.encoding.levels import Rule, encode_column, tidy
from almostexact.errors import InputError, listing, option
from almostexact.reading.frames import with_index
from almostexact.runtime.arrays import Ints

# The labels in a partition, as text, and the place of each included row's among them.
Clusters = Partitioned[tuple[pl.Series, Ints]]
_UNITS = {"unit": pl.String, "stratum": pl.String, "used": pl.Boolean}


@dataclass(frozen=True)
class SamplingUnits:
    clusters: Clusters | None  # None if each row is a sampling unit
    strata: Partitioned[Ints] | None = None  # of the included rows
    sizes: Ints | None = None  # the sampling units of each stratum, those of excluded rows too

    @classmethod
    def read(
        cls,
        backend: Backend,
        rows: Partitioned[EncodedRows],
        cluster: str | None,
        strata: str | None,
    ) -> "SamplingUnits":
        """Surveys number their sampling units anew in each stratum, so a cluster lies within one."""
        units = None if cluster is None else _labels(backend, rows, cluster, "Cluster")
        if strata is None:
            return cls(None if units is None else units.map(_labels_and_codes, rows))
        labels = _labels(backend, rows, strata, "Survey stratum").map(_as_text)
        units = None if units is None else units.map(_nested, labels)
        sizes = _count_units(backend, rows, labels, units)
        _refuse_lone_units(sizes, strata, cluster)
        return cls(
            None if units is None else units.map(_labels_and_codes, rows),
            labels.map(_stratum_codes, rows, sizes["stratum"]),
            sizes["units"].to_numpy().astype(np.int64),
        )


def _labels(
    backend: Backend, rows: Partitioned[EncodedRows], name: str, role: str
) -> Partitioned[pl.Series]:
    """Of all rows."""
    table = with_index(backend.table, [name])
    table.labels(name, f"{role} column")
    column = backend.column(name, rows.map(attrgetter("numbers"))).map(tidy)
    row = backend.first_row(column.map(_missing_rows, rows), f"Checking {name}")
    if row is not None:
        raise InputError(
            f"{role} column {name!r} is missing in {table.place(row)}. Give every unit a "
            f"{role.lower()}."
        )
    return column


def _missing_rows(column: pl.Series, rows: EncodedRows) -> Ints:
    return rows.numbers[column.is_null().to_numpy() & rows.included]


def _as_text(column: pl.Series) -> pl.Series:
    return (column.to_physical() if column.dtype == pl.Duration else column).cast(pl.String)


def _nested(clusters: pl.Series, strata: pl.Series) -> pl.Series:
    return strata + "\x1f" + _as_text(clusters)


def _labels_and_codes(column: pl.Series, rows: EncodedRows) -> tuple[pl.Series, Ints]:
    covariate, codes = encode_column(column.filter(rows.included), Rule(None))
    return covariate.levels.to_physical().cast(pl.String), codes.astype(np.intp)


def _stratum_codes(labels: pl.Series, rows: EncodedRows, names: pl.Series) -> Ints:
    own = labels.filter(rows.included)
    return own.replace_strict(names, range(len(names)), return_dtype=pl.Int64).to_numpy()


def _count_units(
    backend: Backend,
    rows: Partitioned[EncodedRows],
    strata: Partitioned[pl.Series],
    units: Partitioned[pl.Series] | None,
) -> pl.DataFrame:
    """`stratum` and `units`, for the strata that have included rows."""
    frames = rows.map(_units_in, strata, units)
    if units is not None:
        frames = backend.regroup(frames, _UNITS, ["unit"]).map(_distinct_units)
    counts = frames.map(lambda own: own.group_by("stratum").agg(pl.any("used"), units=pl.len()))
    summed = pl.concat(backend.parts(counts, "Counting")).group_by("stratum")
    return summed.agg(pl.any("used"), pl.sum("units")).filter("used").sort("stratum")


def _units_in(rows: EncodedRows, strata: pl.Series, units: pl.Series | None) -> pl.DataFrame:
    own = {"unit": strata if units is None else units, "stratum": strata, "used": rows.included}
    frame = pl.DataFrame(own, _UNITS).drop_nulls()
    return frame if units is None else _distinct_units(frame)


def _distinct_units(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.group_by("unit", "stratum").agg(pl.any("used"))


def _refuse_lone_units(sizes: pl.DataFrame, strata: str, cluster: str | None) -> None:
    if len(lone := sizes.filter(units=1)["stratum"]):
        unit = "row" if cluster is None else f"value of {cluster!r}"
        raise InputError(
            f"A stratum needs two sampling units to show its variance, and in {strata!r} there is "
            f"only one {unit} in stratum {listing(lone)}. Merge each such stratum with a like one, "
            f"or leave out {option('survey_strata')} for a wider interval."
        )
