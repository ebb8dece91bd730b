"""Everything that one call of `match` found."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from almostexact.encoding.encode import Encoded
from almostexact.encoding.levels import Rule, encode_column, tidy
from almostexact.encoding.sample import Sample
from almostexact.errors import InputError, option
from almostexact.estimation.analysis import Analysis, Estimator
from almostexact.estimation.balance import balance_sums, balance_table
from almostexact.estimation.census import Census
from almostexact.estimation.effects import Effect, effect, is_binary
from almostexact.estimation.run import Run
from almostexact.estimation.shown import Shown
from almostexact.estimation.weighting import Weighting
from almostexact.options import Options
from almostexact.reading.frames import with_index
from almostexact.reading.hints import Hints
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Bools, Ints


@dataclass(frozen=True)
class Study:
    options: Options
    table: Table
    encoded: Encoded
    analyses: tuple[Analysis, ...]  # one for each imputation
    holdout_rows: int  # that a loss was learned on
    notices: tuple[str, ...]
    hints: Hints
    inputs: tuple[Path, ...] = ()  # files that saving must not overwrite
    examined: list[Any] = field(default_factory=list)  # what the diagnostics found, once asked
    _balances: dict[str, pl.DataFrame] = field(default_factory=dict)
    _clusters: dict[str, Ints] = field(default_factory=dict)

    @property
    def sample(self) -> Sample:
        return self.encoded.sample

    @property
    def runs(self) -> list[Run]:
        return [run for analysis in self.analyses for run in analysis.weighting.runs]

    @cached_property
    def shown(self) -> Shown:
        return Shown.of(self.analyses[0].weighting.runs)

    def require_outcome(self, purpose: str) -> None:
        if self.options.outcome is None:
            raise no_outcome(purpose)

    def clusters(self, name: str | None) -> Ints | None:
        name = self.options.cluster if name is None else name
        if name is None:
            return None
        if name not in self._clusters:
            self._clusters[name] = cluster_codes(self.table, self.encoded, name)
        return self._clusters[name]

    def estimators(
        self, estimand: str, adjust: bool, subgroup: Bools | None = None
    ) -> list[Estimator]:
        self.require_outcome("An effect")
        return [analysis.estimator(estimand, adjust, subgroup) for analysis in self.analyses]

    def effect(
        self,
        estimand: str,
        adjust: bool = True,
        cluster: str | None = None,
        level: float = 0.95,
        subgroup: Bools | None = None,
    ) -> Effect:
        estimators, clusters = self.estimators(estimand, adjust, subgroup), self.clusters(cluster)
        clustered = [] if clusters is None else [partial(e.clustered, clusters) for e in estimators]
        return effect([estimator.sums for estimator in estimators], self.binary, level, clustered)

    @cached_property
    def binary(self) -> bool:
        return self.sample.outcome is not None and is_binary(self.sample.outcome)

    @cached_property
    def census(self) -> Census:
        return Census.of(self.sample, self.shown, self.analyses[0].screened)

    @property
    def limit(self) -> float:
        """On the loss."""
        return min(run.importance.max_loss(self.options) for run in self.runs)

    @property
    def stop(self) -> str | None:
        """The option that ended a run early, if one did."""
        return next((run.groups.stop for run in self.runs if run.groups.stop), None)

    @cached_property
    def weighting(self) -> Weighting:
        """Over all imputations."""
        return (
            self.analyses[0].weighting
            if len(self.analyses) == 1
            else Weighting.of_matched(self.runs)
        )

    def balance(self, estimand: str) -> pl.DataFrame:
        if estimand not in self._balances:
            self._balances[estimand] = balance_table(
                balance_sums(self.sample, self.weighting, estimand), estimand
            )
        return self._balances[estimand]


def no_outcome(purpose: str) -> InputError:
    return InputError(
        f"{purpose} needs an outcome. Match again with {option('outcome')} naming its column."
    )


def cluster_codes(table: Table, encoded: Encoded, name: str) -> Ints:
    column = tidy(with_index(table, [name]).labels(name, "Cluster column"))
    if len(gaps := np.flatnonzero(column.is_null().to_numpy() & encoded.included)):
        raise InputError(
            f"Cluster column {name!r} is missing in {table.place(gaps[0])}. Give every unit a cluster."
        )
    return encode_column(encoded.select(column), Rule(None))[1].astype(np.intp)
