"""Calibrate the donors' weights, so that their means equal the targets'. No outcome is used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import EncodedData, Observations
from almostexact.encoding.encode import by_arm
from almostexact.encoding.sampling import Sampler, drawn
from almostexact.inference.entropy import balancing_coefficients
from almostexact.inference.lines import Lines, Totals
from almostexact.inference.weights import Weights
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints

MOST_DONORS = 30_000  # of each arm, to fit on
_CORRECTIONS = 2  # of a fit on a sample, by the imbalance that it leaves among all donors
_MOST_LOG = 30.0  # of a factor, either way, so that every weight stays finite and positive
_TASK = "Calibrating"


@dataclass(frozen=True)
class _Factor:
    """What one arm's donors have their weights multiplied by."""

    lines: Lines
    coefficients: Floats
    offset: float = 0.0

    def of(self, data: EncodedData) -> Floats:
        logs = self.lines.combined(data, self.coefficients)
        return np.exp(np.clip(logs, -_MOST_LOG, _MOST_LOG) + self.offset)


_Sample = tuple[Observations, Floats, Ints]  # donors, with their weights and their numbers


@dataclass(frozen=True)
class _Problem:
    """One arm's donors in the sample."""

    lines: Lines
    donors: EncodedData
    weights: Floats
    size: float  # of the targets

    @classmethod
    def of(cls, parts: list[_Sample], arm: int, targets: Totals, used: Bools) -> "_Problem":
        data = Observations.stack([own for own, _, _ in parts])
        weights, numbers = (np.concatenate([own[k] for own in parts]) for k in (1, 2))
        order = np.argsort(numbers)
        rows = order[data.treated[order] == arm]
        donors = data.take(rows)
        return cls(Lines.of(donors, targets, used), donors, weights[rows], targets.size)

    def solved(self, shift: Floats | float = 0.0) -> _Factor:
        with parallel.one_blas_thread():
            matrix = (self.lines.matrix(self.donors).T + shift).T
            return _Factor(self.lines, balancing_coefficients(matrix, self.weights))

    def corrected(self, factor: _Factor, of_all: Totals) -> _Factor:
        """Aim as far to one side as the sample's means lie from those of all donors."""
        of_sample = Totals.of(self.donors, self.weights * factor.of(self.donors))
        return self.solved(self.lines.means(of_all) - self.lines.means(of_sample))


def calibrated(
    sampler: Sampler, choices: Sequence[Partitioned[Weights]], used: Bools
) -> list[Partitioned[Weights]]:
    """The weights of each choice of targets, calibrated on the covariates that are `used`."""
    backend = sampler.backend
    counted = backend.totals([own.map(_counts) for own in choices], _TASK)
    samples = [
        own.map(_sample, sampler.numbers, n) for own, (n, _) in zip(choices, counted, strict=True)
    ]
    problems: dict[tuple[int, int], _Problem] = {}  # by choice and arm
    for k, parts in enumerate(backend.collect(samples, _TASK)):
        for arm in np.flatnonzero(counted[k][0]).tolist():
            problems[k, arm] = _Problem.of(list(parts.values()), arm, counted[k][1][1 - arm], used)
    factors = {key: problem.solved() for key, problem in problems.items()}

    def donor_totals() -> dict[tuple[int, int], Totals]:
        asked = [choices[k].map(_donor_totals, arm, own) for (k, arm), own in factors.items()]
        return dict(zip(factors, backend.totals(asked, _TASK) if asked else [], strict=True))

    sampled = [(k, arm) for k, arm in problems if counted[k][0][arm] > MOST_DONORS]
    for _ in range(_CORRECTIONS if sampled else 0):
        totals = donor_totals()
        factors |= {key: problems[key].corrected(factors[key], totals[key]) for key in sampled}
    for key, own in donor_totals().items():
        factors[key] = replace(factors[key], offset=np.log(problems[key].size / own.size))
    return [
        own.map(_with_factors, [factors.get((k, arm)) for arm in (0, 1)])
        for k, own in enumerate(choices)
    ]


def _counts(weights: Weights) -> tuple[Ints, list[Totals]]:
    """By arm: the donors, and the totals of the targets."""
    data = weights.runs[0].data
    targets = [Totals.of(data, weights.targets * arm) for arm in (~data.treated, data.treated)]
    return by_arm(data.treated[weights.reuse > 0]), targets


def _sample(weights: Weights, numbers: Ints, sizes: Ints) -> _Sample:
    donors = np.flatnonzero(weights.reuse > 0)
    chosen = drawn(numbers[donors], weights.treated[donors], sizes, MOST_DONORS)
    donors = donors if chosen is None else donors[chosen]
    return (
        Observations.of(weights.runs[0].data, None, donors),
        weights.reuse[donors],
        numbers[donors],
    )


def _donor_totals(weights: Weights, arm: int, factor: _Factor) -> Totals:
    data = weights.runs[0].data
    return Totals.of(data, weights.reuse * (data.treated == arm) * factor.of(data))


def _with_factors(weights: Weights, factors: list[_Factor | None]) -> Weights:
    data, found = weights.runs[0].data, weights.reuse.copy()
    for arm, factor in enumerate(factors):
        if factor is not None:
            found *= np.where(data.treated == arm, factor.of(data), 1)
    return weights.with_calibrated(found)
