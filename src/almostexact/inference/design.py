"""The first half of a study: the matches over all partitions, and their weights. It has no outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter

import numpy as np
import polars as pl

from almostexact.backends.backend import Backend
from almostexact.backends.partitioned import Partitioned, together
from almostexact.encoding.data import EncodedRows
from almostexact.encoding.encode import RowCounts
from almostexact.encoding.encoder import Encoder
from almostexact.encoding.levels import Rule, encode_column, tidy
from almostexact.encoding.sampling import Sampler
from almostexact.errors import InputError
from almostexact.importance.importance import Importance
from almostexact.inference.calibration import calibrated
from almostexact.inference.weights import Targets, Weights
from almostexact.matching.counts import MatchCounts
from almostexact.matching.main_groups import MainGroups
from almostexact.matching.matches import Matches
from almostexact.matching.sharded_matches import ShardedMatches
from almostexact.models.strata import Strata
from almostexact.options import Options
from almostexact.reading.frames import with_index
from almostexact.runtime.arrays import Bools, Floats, Ints

Runs = Sequence[Partitioned[Matches]]
# The labels in a partition, and the place of each row's among them.
Clusters = Partitioned[tuple[pl.Series, Ints]]


@dataclass(frozen=True)
class Design:
    options: Options
    backend: Backend
    encoder: Encoder
    row_counts: RowCounts
    rows: Partitioned[EncodedRows]
    imputations: Sequence[Runs]  # on each completed data set; without imputing there is one
    importances: Sequence[Importance]  # of each run in an imputation
    stops: Sequence[str | None]  # the option that ended each run early, if one did
    sharded: ShardedMatches | None = None
    strata: Strata | None = None
    _clusters: dict[str, Clusters] = field(default_factory=dict)

    @property
    def runs(self) -> Runs:
        return [run for runs in self.imputations for run in runs]

    @cached_property
    def screened(self) -> Bools:
        """Covariates that every run set aside. To adjust for them would bring their noise back."""
        return np.logical_and.reduce([importance.screened for importance in self.importances])

    @cached_property
    def losses_alone(self) -> Floats:
        """Of each covariate: a mean over runs, where there are several."""
        return np.mean([importance.loss.alone() for importance in self.importances], axis=0)

    @property
    def limit(self) -> float:
        """On the loss."""
        return min(importance.max_loss(self.options) for importance in self.importances)

    @property
    def exact(self) -> tuple[str, ...]:
        """The covariates that are never dropped."""
        return (*self.options.exact, *self.encoder.names[len(self.encoder.inputs) :])

    @property
    def sampler(self) -> Sampler:
        numbers = self.rows.map(attrgetter("included_numbers"))
        return Sampler(self.backend, numbers, self.row_counts.included)

    def kept(self, values: Partitioned[Floats], width: int) -> Partitioned[Floats]:
        """Included rows by `width` columns. An engine stores them, to spare later passes the work."""
        return values if self.sharded is None else self.sharded.kept(values, width)

    @property
    def stop(self) -> str | None:
        return next(filter(None, self.stops), None)

    @cached_property
    def main_groups(self) -> Partitioned[MainGroups]:
        return together(self.imputations[0]).map(MainGroups.of)

    @cached_property
    def counts(self) -> MatchCounts:
        return self.backend.total(self.main_groups.map(MatchCounts.of, self.screened), "Counting")

    def group_totals(self, values: Sequence[Partitioned[Floats]]) -> Sequence[Partitioned[Floats]]:
        """From sums over each partition's members, groups by arms, to those over all members."""
        return values if self.sharded is None else self.sharded.group_totals(values)

    def weigh(
        self, targets: Sequence[Partitioned[Targets]], runs: int
    ) -> list[Partitioned[Weights]]:
        """The weights for each choice of targets among so many runs."""
        powers = (1,) if runs == 1 else (1, 2)  # in a single run, shares are their own squares
        local = [
            own.map(Targets.by_group, k, power)
            for own in targets
            for power in powers
            for k in range(runs)
        ]
        totals, weights = iter(self.group_totals(local)), []
        for own in targets:
            sums = [together([next(totals) for _ in range(runs)]) for _ in powers]
            weights.append(own.map(Weights, sums[0], sums[-1]))
        return weights

    def _of_matched(self, runs: Runs) -> Partitioned[Weights]:
        targets = together(runs).map(Targets.matched)
        if len(runs) > 1:
            return self.weigh([targets], len(runs))[0]
        counted = together([runs[0].map(attrgetter("main_counts"))])
        weights = targets.map(Weights, counted, counted)
        if self.sharded is None:
            return weights
        lent = self.kept(weights.map(Weights.with_calibrated, None).map(attrgetter("lent")), 2)
        return targets.map(Weights, counted, counted, lent)

    def calibrated(self, weights: list[Partitioned[Weights]]) -> list[Partitioned[Weights]]:
        """If the options ask for that."""
        return (
            calibrated(self.sampler, weights, ~self.screened) if self.options.balance else weights
        )

    @cached_property
    def imputation_weights(self) -> list[Partitioned[Weights]]:
        return self.calibrated([self._of_matched(runs) for runs in self.imputations])

    @cached_property
    def weights(self) -> Partitioned[Weights]:
        """Over all imputations."""
        if len(self.imputations) == 1:
            return self.imputation_weights[0]
        pooled = self._of_matched(self.runs)
        if not self.options.balance:
            return pooled
        each = together([own.map(attrgetter("reuse")) for own in self.imputation_weights])
        return pooled.map(Weights.with_calibrated, each.map(np.mean, 0))

    def by_input_row(self, values: Partitioned[Floats], otherwise: float) -> Floats:
        """From a value for each included row to one array for the whole input."""
        parts = self.backend.parts(self.rows.map(_numbered, values, otherwise), "Collecting")
        if len(parts) == 1:
            return parts[0][1]
        whole = np.empty(self.row_counts.rows)
        for numbers, own in parts:
            whole[numbers] = own
        return whole

    def clusters(self, name: str) -> Clusters:
        if name not in self._clusters:
            table = with_index(self.backend.table, [name])
            table.labels(name, "Cluster column")
            numbers = self.rows.map(attrgetter("included_numbers"))
            column = self.backend.column(name, numbers).map(tidy)
            gaps = self.backend.parts(column.map(_first_gap, numbers), f"Checking {name}")
            for row in sorted(row for own in gaps for row in own)[:1]:
                raise InputError(
                    f"Cluster column {name!r} is missing in {table.place(row)}. Give every unit a "
                    "cluster."
                )
            self._clusters[name] = column.map(_labels_and_codes)
        return self._clusters[name]


def _numbered(rows: EncodedRows, values: Floats, otherwise: float) -> tuple[Ints, Floats]:
    return rows.numbers, rows.spread(values, otherwise)


def _first_gap(column: pl.Series, numbers: Ints) -> list[int]:
    return numbers[column.is_null().to_numpy()][:1].tolist()


def _labels_and_codes(column: pl.Series) -> tuple[pl.Series, Ints]:
    covariate, codes = encode_column(column, Rule(None))
    return covariate.levels, codes.astype(np.intp)
