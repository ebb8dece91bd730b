"""The outcome of a study, and its means and variances within groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almostexact.backends.backend import Backend
from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import EncodedRows
from almostexact.encoding.encode import by_arm
from almostexact.inference.effects import is_binary
from almostexact.inference.weights import dot
from almostexact.runtime.arrays import Floats


@dataclass(frozen=True)
class Outcome:
    name: str
    values: Partitioned[Floats]  # of the included rows
    origin: (
        float  # the first row's. Sums are of the rest, so that a large offset costs no precision.
    )
    binary: bool
    means: Floats  # by arm, before matching

    @classmethod
    def of(
        cls,
        name: str,
        backend: Backend,
        rows: Partitioned[EncodedRows],
        values: Partitioned[Floats],
    ) -> "Outcome":
        parts = [
            own for own in backend.parts(rows.map(_describe, values), "Reading the outcome") if own
        ]
        sums, sizes = np.sum([totals for *_, totals in parts], axis=0)
        return cls(name, values, min(parts)[1], all(own[2] for own in parts), sums / sizes)

    @cached_property
    def centred(self) -> Partitioned[Floats]:
        return self.values.map(np.subtract, self.origin)


def _describe(rows: EncodedRows, values: Floats) -> tuple[int, float, bool, Floats] | None:
    """The first row and its value, whether all are 0 or 1, and their sums and numbers by arm."""
    if not len(values):
        return None
    treated = rows.data.treated
    totals = np.array([[dot(values, ~treated), dot(values, treated)], by_arm(treated)])
    return int(rows.included_numbers[0]), float(values[0]), is_binary(values), totals


@dataclass(frozen=True)
class GroupMoments:
    """Of a value over all members of each group: groups by arms."""

    counts: Floats
    sums: Floats
    squares: Floats

    @cached_property
    def means(self) -> Floats:
        return self.sums / self.counts

    @cached_property
    def variances(self) -> Floats:
        """NaN where an arm has a single member."""
        squares = self.squares / self.counts
        spread = squares - self.means * self.means
        spread[spread <= 1e-13 * squares] = 0  # rounding error
        return spread * self.counts / np.where(self.counts > 1, self.counts - 1, np.nan)

    @property
    def differences(self) -> Floats:
        """The treated mean less the control mean: for the outcome, the CATE."""
        return np.asarray(self.means[:, 1] - self.means[:, 0])

    @property
    def errors(self) -> Floats:
        """Welch's standard errors of those, NaN where an arm has one unit or nothing varies."""
        errors = np.sqrt((self.variances / self.counts).sum(axis=1))
        return np.where(errors > 0, errors, np.nan)
