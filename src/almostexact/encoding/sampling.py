"""Random rows of each arm. They are drawn by a hash of their numbers, whatever the partitions."""

from dataclasses import dataclass

import numpy as np

from almostexact.backends.backend import Backend
from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import EncodedData, Observations
from almostexact.encoding.encode import by_arm
from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.runtime.hashing import hashed


def drawn(numbers: Ints, treated: Bools, sizes: Ints, most: int) -> Ints | None:
    """The places of about `most` rows from each arm of these `sizes`. None stands for all."""
    if sizes.max() <= most:
        return None
    limits = (np.minimum(most / np.maximum(sizes, 1), 1) * 2**32).astype(np.uint64)
    luck = hashed(numbers) >> np.uint64(32)
    chosen = np.flatnonzero(luck < limits.max())
    return chosen[luck[chosen] < limits[treated[chosen].astype(int)]]


@dataclass(frozen=True)
class Sampler:
    """Brings the same rows to the driver, with whatever values are asked for."""

    backend: Backend
    numbers: Partitioned[Ints]  # of the included rows
    sizes: Ints  # of the arms

    def among(self, data: Partitioned[EncodedData], chosen: Partitioned[Ints]) -> "Sampler":
        """For the chosen rows of each partition alone."""
        arms = data.map(lambda own, rows: by_arm(own.treated[rows]), chosen)
        return Sampler(
            self.backend, self.numbers.map(np.take, chosen), self.backend.total(arms, "Sampling")
        )

    def draw(
        self, data: Partitioned[EncodedData], most: int, *values: Partitioned[np.ndarray]
    ) -> tuple[Observations, list[np.ndarray]]:
        """In the order of the input."""
        chosen = data.map(_draw, self.numbers, self.sizes, most, *values)
        parts, columns = zip(*self.backend.parts(chosen, "Sampling"), strict=True)
        numbers, *others = map(np.concatenate, zip(*columns, strict=True))
        order = np.argsort(numbers)
        return Observations.of(Observations.stack(parts), None, order), [
            own[order] for own in others
        ]


def _draw(
    data: EncodedData, numbers: Ints, sizes: Ints, most: int, *values: Floats
) -> tuple[Observations, list[np.ndarray]]:
    rows = drawn(numbers, data.treated, sizes, most)
    columns = [own if rows is None else own[rows] for own in (numbers, *values)]
    return Observations.of(data, None, rows), columns
