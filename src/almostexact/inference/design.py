"""The first half of a study: the matches over all partitions, and their weights. It has no outcome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from almostexact.backends.backend import Backend
from almostexact.backends.partitioned import Partitioned, together
from almostexact.encoding.data import EncodedRows
from almostexact.encoding.encode import RowCounts
from almostexact.encoding.encoder import Encoder
from almostexact.encoding.sampling import Sampler
from almostexact.importance.importance import Importance
from almostexact.inference.calibration import calibrated
from almostexact.inference.sampling_units import SamplingUnits
from almostexact.inference.weights import Targets, Weights
from almostexact.matching.counts import MatchCounts
from almostexact.matching.main_groups import MainGroups
from almostexact.matching.matches import Matches, UnitWeights
from almostexact.matching.sharded_matches import ShardedMatches
from almostexact.models.strata import Strata
from almostexact.options import Options
from almostexact.runtime.arrays import Bools, Floats, Ints

Runs = Sequence[Partitioned[Matches]]
Choose = Callable[[Partitioned[list[Matches]]], Partitioned[Targets]]  # among an imputation's runs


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
    unit_weights: Partitioned[Floats] | None = None  # of the included rows, unless all are 1
    relative_weights: Partitioned[Floats] | None = None  # in a survey; see `UnitWeights`
    _sampling_units: dict[str | None, SamplingUnits] = field(default_factory=dict)

    def weighted(
        self, of_row: Partitioned[Floats], relative: Partitioned[Floats] | None
    ) -> "Design":
        """The same groups, with these weights for their units."""
        local = [run.map(_weight_sums, of_row, power) for run in self.runs for power in (1, 2)]
        totals = iter(self.group_totals(local, keep=True))  # every later pass needs them

        def with_weights(run: Partitioned[Matches]) -> Partitioned[Matches]:
            own = of_row.map(UnitWeights, next(totals), next(totals), relative)
            return run.map(Matches.weighted, own)

        imputations = [list(map(with_weights, runs)) for runs in self.imputations]
        return replace(
            self, imputations=imputations, unit_weights=of_row, relative_weights=relative
        )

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

    def group_totals(
        self, values: Sequence[Partitioned[Floats]], keep: bool = False
    ) -> Sequence[Partitioned[Floats]]:
        """From sums over each partition's members, groups by arms, to those over all members."""
        return values if self.sharded is None else self.sharded.group_totals(values, keep)

    def weigh(
        self, targets: Sequence[Partitioned[Targets]], runs: int
    ) -> list[Partitioned[Weights]]:
        """The weights for each choice of targets among so many runs."""
        plain = runs == 1 and self.unit_weights is None  # shares are then their own squares
        powers = (1,) if plain else (1, 2)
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

    def weights_for(self, choose: Sequence[Choose]) -> list[list[Partitioned[Weights]]]:
        """For each choice of targets, its weights in each imputation."""
        targets = [own(together(runs)) for own in choose for runs in self.imputations]
        weights = iter(self.calibrated(self.weigh(targets, len(self.imputations[0]))))
        return [[next(weights) for _ in self.imputations] for _ in choose]

    def _of_matched(self, runs: Runs) -> Partitioned[Weights]:
        targets = together(runs).map(Targets.matched)
        if len(runs) > 1 or self.unit_weights is not None:
            (weights,) = self.weigh([targets], len(runs))
        else:
            counted = together([runs[0].map(attrgetter("main_counts"))])
            weights = targets.map(Weights, counted, counted)
        if self.sharded is None:
            return weights
        lent = self.kept(weights.map(Weights.with_calibrated, None).map(attrgetter("lent")), 2)
        return weights.map(_with_lent, lent)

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

    def sampling_units(self, cluster: str | None) -> SamplingUnits:
        """By default, clusters are those that the study was given."""
        cluster = cluster or self.options.cluster
        if cluster not in self._sampling_units:
            strata = self.options.survey_strata
            self._sampling_units[cluster] = SamplingUnits.read(
                self.backend, self.rows, cluster, strata
            )
        return self._sampling_units[cluster]


def _with_lent(weights: Weights, lent: Floats) -> Weights:
    return replace(weights, lent=lent)


def _weight_sums(run: Matches, weights: Floats, power: int) -> Floats:
    return run.groups.membership.gather(weights**power)


def _numbered(rows: EncodedRows, values: Floats, otherwise: float) -> tuple[Ints, Floats]:
    return rows.numbers, rows.spread(values, otherwise)
