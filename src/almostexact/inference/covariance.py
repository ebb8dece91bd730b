"""The covariance of several estimates that share units or clusters."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy import sparse

from almostexact.backends.backend import Backend, Frames
from almostexact.backends.partitioned import Partitioned, together
from almostexact.inference.design import Design
from almostexact.runtime.arrays import Floats, Ints


def gathered(
    design: Design, influences: dict[int, Partitioned[Floats]], cluster: str | None
) -> Frames:
    """The rows' influences on some numbered estimates, with each sampling unit in one partition."""
    clusters = design.sampling_units(cluster).clusters
    frames = together(list(influences.values())).map(
        _by_unit, list(influences), design.sampler.numbers, clusters
    )
    unit = pl.Int64 if clusters is None else pl.String
    schema = {"unit": unit, "estimate": pl.Int64, "influence": pl.Float64}
    return design.backend.regroup(frames, schema, list(schema))


def covariance(backend: Backend, frames: Sequence[Frames], size: int) -> Floats:
    return backend.total(together(frames).map(_products, size), "Estimating")


def _by_unit(
    influences: list[Floats],
    estimates: list[int],
    rows: Ints,
    clusters: tuple[pl.Series, Ints] | None,
) -> pl.DataFrame:
    frames = []
    for estimate, own in zip(estimates, influences, strict=True):
        units = pl.Series(rows, dtype=pl.Int64) if clusters is None else clusters[0]
        sums = own if clusters is None else np.bincount(clusters[1], own, len(units)).astype(float)
        frame = pl.DataFrame(
            {"unit": units, "estimate": np.full(len(sums), estimate), "influence": sums}
        )
        frames.append(frame.filter(sums != 0))
    return pl.concat(frames)


def _products(frames: list[pl.DataFrame], size: int) -> Floats:
    frame = pl.concat(frames)
    places = frame["estimate"].to_numpy(), frame["unit"].rank("dense").to_numpy().astype(np.int64)
    matrix = sparse.csr_array((frame["influence"].to_numpy(), places), (size, frame.height + 1))
    return (matrix @ matrix.T).toarray()
