"""The outcome of a study, and its means and variances within groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import EncodedRows
from almostexact.encoding.encode import by_arm
from almostexact.errors import InputError, option
from almostexact.inference.design import Design
from almostexact.inference.effects import is_binary
from almostexact.inference.follow_up import FollowUp
from almostexact.inference.weights import dot
from almostexact.matching.matches import Matches
from almostexact.runtime.arrays import Floats

_ONE_UNIT = 1.1  # an effective count below this is one unit, beside others of little weight


@dataclass(frozen=True)
class Outcome:
    """Sums are of its distance from `origin`, so that a large offset costs no precision."""

    name: str
    observed: Partitioned[Floats]  # of the included rows, with NaN where it is missing
    origin: float  # the first value
    binary: bool
    means: Floats  # by arm, before matching
    missing: tuple[int, int] = (0, 0)  # by arm
    follow_up: FollowUp | None = (
        None  # of a time; the values then stand for the risk by its horizon
    )

    @classmethod
    def of(cls, name: str, design: Design, values: Partitioned[Floats]) -> "Outcome":
        described = design.rows.map(_describe, values, design.unit_weights)
        firsts, binary, totals = zip(
            *design.backend.parts(described, "Reading the outcome"), strict=True
        )
        sums, sizes, missing = np.sum(totals, axis=0)
        for arm in np.flatnonzero(sizes == 0).tolist():
            raise InputError(
                f"Outcome column {name!r} is missing for every {('control', 'treated unit')[arm]}. "
                f"Fill it in, or leave it out of {option('outcome')}."
            )
        origin, (control, treated) = min(filter(None, firsts))[1], map(int, missing)
        return cls(name, values, origin, all(binary), sums / sizes, (control, treated))

    @cached_property
    def centred(self) -> Partitioned[Floats]:
        """It is 0 where it is missing. Such a unit has no weight."""
        centred = self.observed.map(np.subtract, self.origin)
        return centred.map(np.nan_to_num) if any(self.missing) else centred


def _describe(
    rows: EncodedRows, values: Floats, weights: Floats | None
) -> tuple[tuple[int, float] | None, bool, Floats]:
    """The first row with a value, whether all are 0 or 1, and by arm their sums, sizes and gaps."""
    treated, numbers, gaps = rows.data.treated, rows.included_numbers, np.isnan(values)
    missing = by_arm(treated[gaps])
    if missing.any():
        values, treated, numbers = values[~gaps], treated[~gaps], numbers[~gaps]
        weights = None if weights is None else weights[~gaps]
    arms = [arm if weights is None else arm * weights for arm in (~treated, treated)]
    totals = np.array([[dot(values, arm) for arm in arms], [arm.sum() for arm in arms], missing])
    if not len(values):
        return None, True, totals
    return (int(numbers[0]), float(values[0])), is_binary(values), totals


@dataclass(frozen=True)
class GroupMoments:
    """Of a value over all members of each group: groups by arms."""

    run: Matches
    sums: Floats
    squares: Floats

    @cached_property
    def means(self) -> Floats:
        """Zero where no member has weight."""
        return self.sums / self.run.sizes

    @cached_property
    def variances(self) -> Floats:
        """NaN where an arm has a single member."""
        squares, counts = self.squares / self.run.sizes, self.run.effective_counts
        spread = squares - self.means * self.means
        spread[spread <= 1e-13 * squares] = 0  # rounding error
        return spread * counts / np.where(counts > _ONE_UNIT, counts - 1, np.nan)

    @property
    def differences(self) -> Floats:
        """The treated mean less the control mean: for the outcome, the CATE."""
        found = self.means[:, 1] - self.means[:, 0]
        return np.where(self.run.effective_counts.all(axis=1), found, np.nan)

    @property
    def errors(self) -> Floats:
        """Welch's standard errors of those, NaN where an arm has one unit or nothing varies."""
        errors = np.sqrt((self.variances / self.run.effective_counts).sum(axis=1))
        return np.where(errors > 0, errors, np.nan)
