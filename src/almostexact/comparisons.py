"""A study of several arms: each is matched to the control arm in a study of its own."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from scipy.special import betainc

from almostexact.backends.partitioned import Partitioned, together
from almostexact.encoding.arms import means, shown
from almostexact.encoding.data import EncodedRows
from almostexact.errors import InputError, listing
from almostexact.inference.estimates import Estimate
from almostexact.inference.questions import Question
from almostexact.inference.subgroups import effects_table, targets_among
from almostexact.inference.weights import Weights, mean_weights
from almostexact.options import Options
from almostexact.reading.table import make_room
from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.study import Results, Study

ARM = "arm"


@dataclass(frozen=True)
class Comparisons:
    options: Options
    arms: pl.Series  # their values in the treatment column
    studies: Sequence[Study]
    common: Sequence[
        Partitioned[Ints]
    ]  # in each: the rows of the controls that all studies matched
    results: Results = field(default_factory=Results)
    _estimates: dict[tuple[str, Question], list[Estimate]] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Options, arms: pl.Series, studies: Sequence[Study]) -> "Comparisons":
        """The studies share one back end."""
        matched = [own.design.rows.map(_matched_controls, own.design.weights) for own in studies]
        return cls(options, arms, studies, studies[0].design.backend.in_all(matched))

    @property
    def labels(self) -> list[str]:
        return [shown(value) for value in self.arms]

    @property
    def inputs(self) -> tuple[Path, ...]:
        return self.studies[0].inputs

    @property
    def engine(self) -> str:
        return self.studies[0].engine

    def study_of(self, label: object) -> Study:
        for same in (operator.eq, means):
            for value, study in zip(self.arms, self.studies, strict=True):
                if same(value, label):
                    return study
        raise InputError(
            f"There is no arm {label!r} to compare with the control. The arms are "
            f"{listing(self.labels, 20)}."
        )

    def settled(self, question: Question, outcome: str | None) -> Question:
        """All arms have one horizon."""
        each = [study.settled(question, outcome) for study in self.studies]
        return min(each, key=lambda own: own.horizon or 0)

    def targets(self, place: int, estimand: str) -> Partitioned[Bools] | bool:
        """The rows of one study that an effect may average over."""
        return estimand != "atc" or self.studies[place].design.rows.map(_shared, self.common[place])

    def _estimated(self, question: Question, outcome: str | None) -> list[Estimate]:
        if question.estimand != "atc":
            return [study.estimates([question], outcome)[0] for study in self.studies]
        key = self.studies[0].outcome_name(outcome), question.basic
        if key not in self._estimates:
            self._estimates[key] = [
                study.estimation(outcome=outcome).for_targets(
                    [partial(targets_among, self.targets(k, "atc"))], question.basic, refit=True
                )[0]
                for k, study in enumerate(self.studies)
            ]
        return self._estimates[key]

    def effects(self, question: Question, outcome: str | None = None) -> pl.DataFrame:
        """Sidak's (1967) joint intervals hold together however the estimates are correlated."""
        question, size = self.settled(question, outcome), len(self.studies)
        estimates, each_level = self._estimated(question, outcome), question.level ** (1 / size)
        joint = [own.effect(replace(question, level=each_level)) for own in estimates]
        return effects_table(
            self.arms.alias(ARM),
            [own.effect(question) for own in estimates],
            joint_low=[own.ci_low for own in joint],
            joint_high=[own.ci_high for own in joint],
            p_joint=[
                own.p_value and float(betainc(1, size, own.p_value)) for own in joint
            ],  # 1 - (1 - p)^size
        )

    def common_weights(self) -> Floats:
        """For each input row. They make every arm resemble the controls that all studies matched."""
        each = []
        for k, study in enumerate(self.studies):
            design = study.design
            (weights,) = design.weights_for([partial(targets_among, self.targets(k, "atc"))])
            own = together(weights).map(mean_weights, "atc")
            each.append(design.by_input_row(own, 0.0))
        return np.max(each, axis=0)

    def stacked(self, tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
        """A table from each study, after a column that names its arm."""
        renamed = [own.rename(make_room(own.columns, [ARM])) for own in tables]
        arms = self.arms.gather(np.repeat(np.arange(len(tables)), list(map(len, tables))))
        return pl.concat(renamed, how="diagonal_relaxed").insert_column(0, arms.alias(ARM))


def _matched_controls(rows: EncodedRows, weights: Weights) -> Ints:
    return rows.included_numbers[(weights.targets > 0) & ~weights.treated]


def _shared(rows: EncodedRows, common: Ints) -> Bools:
    return rows.data.treated | np.isin(rows.included_numbers, common)
