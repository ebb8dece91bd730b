"""Losses from any learner: by refitting without each set, or once by permutation."""

import time
from dataclasses import dataclass, field

import numpy as np

from almostexact.importance.estimators import Trainer
from almostexact.importance.loss import Loss
from almostexact.importance.ridge_kernel import SURCHARGE
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints

_REPEATS = 3


@dataclass(frozen=True)
class RefitLoss(Loss):
    """Errors out of sample can fall when noise is dropped, so this loss is not monotone.

    It is held between 0 and 1. Each set is fitted once.
    """

    trainer: Trainer
    unused: Bools  # covariates that are left out of every fit
    _known: dict[bytes, float] = field(default_factory=dict)
    _seconds: list[float] = field(default_factory=list)

    def scores(self, dropped: Bools) -> Ints:
        assert self.errors is not None
        kept = ~(dropped | self.unused)[:, self.trainer.by_name]
        self._known.setdefault((~self.unused[self.trainer.by_name]).tobytes(), self.errors[0])
        new = list(
            {row.tobytes(): row for row in kept if row.tobytes() not in self._known}.values()
        )
        started = time.monotonic()
        errors = (
            parallel.each(
                self.trainer.error, new, task="Fitting the learner" if len(new) > 4 else None
            )
            if new
            else []
        )
        self._seconds.append(time.monotonic() - started)
        self._known.update(zip((row.tobytes() for row in new), errors, strict=True))
        best, worst = self.errors
        shares = np.clip(
            [(self._known[row.tobytes()] - best) / (worst - best) for row in kept], 0, 1
        )
        return np.rint(shares * self.scale).astype(np.int64) + SURCHARGE * dropped.sum(axis=1)

    def seconds_per_set(self) -> float:
        return sum(self._seconds) / max(len(self._known) - 1, 1)


def permutation_importance(trainer: Trainer, used: Bools, seed: int) -> tuple[Floats, Floats]:
    """For each covariate, the rise in PE when its values are shuffled, and that rise's error."""
    kept = used[trainer.by_name]

    def one_split(number: int) -> Floats:
        train, test, weight = trainer.splits[number]
        generator, predict = np.random.default_rng([seed, number]), trainer.fit(train, kept)
        codes, outcome = trainer.codes[test], trainer.outcome[test]
        baseline, figures = np.square(outcome - predict(codes)), np.zeros((2, len(kept)))
        for j in np.flatnonzero(kept):
            shuffled = np.tile(codes, (_REPEATS, 1))
            shuffled[:, j] = generator.permutation(shuffled[:, j])
            rises = (
                np.square(outcome - predict(shuffled).reshape(_REPEATS, -1)).mean(axis=0) - baseline
            )
            figures[:, j] = weight * rises.sum(), weight**2 * len(rises) * rises.var()
        return figures

    parts = parallel.each(one_split, range(len(trainer.splits)), task="Fitting the learner")
    rises, variances = np.sum(parts, axis=0)[:, np.argsort(trainer.by_name)]
    return rises, np.sqrt(variances)
