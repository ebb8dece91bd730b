"""What the DuckDB engine writes to disk comes back whole."""

import numpy as np
import polars as pl
import pytest

from almostexact.backends.narrowing import narrowed
from almostexact.backends.partitioned import PART, in_order
from almostexact.backends.shuffle import Shuffle
from almostexact.backends.workspace import Workspace, read_pieces

LEAST, MOST = -(2**63), 2**63 - 1


def awkward_columns(rng, rows):
    for bits in (0, 1, 7, 8, 9, 16, 17, 32, 33, 62):
        for shift in {0, 62 - bits}:
            own = rng.integers(0, 2**bits, rows) << shift
            for origin in (0, -3, LEAST, MOST - int(own.max())):
                yield pl.Series(own + origin)
                yield pl.Series(np.sort(own + origin))
    yield pl.Series(np.arange(rows) * 3 + 10**15)
    yield pl.Series(rng.choice([LEAST, 0, MOST], rows))
    yield pl.Series(np.sort(rng.choice([LEAST, MOST], rows)))
    yield pl.Series(rng.choice(rng.integers(LEAST, MOST, 300), rows))
    yield pl.Series(rng.choice([0.0, -0.0, 5e-324, np.inf, np.nan, 0.1], rows))
    yield pl.Series(rng.standard_normal(rows))
    yield pl.Series(rng.integers(0, 9, rows)).scatter(0, None)
    yield pl.Series(rng.integers(0, 9, rows), dtype=pl.UInt64)


@pytest.mark.parametrize("parquet", [False, True])
@pytest.mark.parametrize("rows", [1, 2, 70, 9000])
def test_every_number_keeps_its_bits_on_disk(rows, parquet):
    columns = awkward_columns(np.random.default_rng(rows), rows)
    frame = pl.DataFrame({f"c{k}": column for k, column in enumerate(columns)})
    piece = Workspace(room=0).keep(frame, parquet)
    back = piece.read(frame.columns)
    assert piece.content.exists() and back.schema == frame.schema
    for column in frame:
        assert back[column.name].to_numpy().tobytes() == column.to_numpy().tobytes()


def test_row_numbers_and_small_codes_take_at_most_a_byte():
    assert narrowed(pl.Series(np.arange(10**12, 10**12 + 999)))[0].dtype == pl.Boolean
    assert narrowed(pl.Series([1000, 1255, 1003]))[0].dtype == pl.UInt8
    assert narrowed(pl.Series([1000, 1257, 1003]))[0].dtype == pl.UInt16


@pytest.mark.parametrize("room", [0, 3000, 10**9])
@pytest.mark.parametrize("staying", [0, 0.8, 1])
def test_a_shuffle_brings_each_row_to_its_partition(room, staying):
    rng, homes = np.random.default_rng(room), np.repeat(np.arange(6), 100)
    goals = np.where(rng.random(600) < staying, homes, rng.integers(0, 9, 600))
    frame = pl.DataFrame({"row": np.arange(600), "value": rng.random(600), PART: goals})
    shuffle = Shuffle(Workspace(room), room)
    for part in rng.permutation(6).tolist():
        shuffle.add(part, frame.filter(homes == part))
    shuffle.flush()
    assert shuffle.parts() == sorted(set(goals))
    for part in shuffle.parts():
        found = read_pieces(shuffle.take(part, ["row", "value"], ["row"]), ["row", "value"])
        assert in_order(found, ["row"]).equals(frame.filter(goals == part).drop(PART))
