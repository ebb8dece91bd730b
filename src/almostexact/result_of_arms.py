"""The result of a study with several arms. What belongs to one comparison is asked of `arm()`."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import polars as pl

from almostexact.comparisons import Comparisons
from almostexact.diagnostics.balance import balances
from almostexact.errors import InputError, listing
from almostexact.inference.questions import Question
from almostexact.inference.subgroups import Subgroups, subgroup_effects
from almostexact.reporting import lookup, overview, tables
from almostexact.reporting.document import Section, paragraphs
from almostexact.reporting.explain import explain
from almostexact.reporting.table1 import table1
from almostexact.result import Result, checked_estimand
from almostexact.runtime.arrays import Floats
from almostexact.runtime.forking import require_thread_pool
from almostexact.study import Study


def result_of(study: Study | Comparisons) -> Result:
    return Result(study) if isinstance(study, Study) else ResultOfArms(study)


class ResultOfArms(Result):
    def __init__(self, study: Comparisons) -> None:
        self._comparisons = study
        self._arms = {id(own): Result(own) for own in study.studies}

    @property
    def _whole(self) -> Comparisons:
        require_thread_pool()
        return self._comparisons

    @property
    def _study(self) -> Study:
        labels = self._comparisons.labels
        raise InputError(
            f"Each arm has its own matches with the control. Choose one of {listing(labels, 20)} "
            f"first, as in result.arm({labels[0]!r})."
        )

    def arm(self, label: object) -> Result:
        return self._arms[id(self._whole.study_of(label))]

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(overview.overview_of(self._whole))

    @cached_property
    def covariates(self) -> Any:
        return self._give(self._whole.stacked(list(map(tables.covariates, self._whole.studies))))

    def explain(self, row: int | str) -> str:
        """A control is in every comparison, and any other unit in one."""
        found = [(own, lookup.find_unit(own, row)) for own in self._whole.studies]
        name, labels = self._whole.options.treatment, self._whole.labels
        texts = [
            f"{paragraphs([f'In comparing {name} = {label}:'])}\n{explain(study, unit)}"
            for label, (study, unit) in zip(labels, found, strict=True)
            if unit.treated is not None
        ]
        return "\n\n".join(texts) or explain(*found[0])

    def weights(self, estimand: str = "att", *, outcome: str | None = None) -> Floats:
        """Only for the ATC do the controls have one weight for all comparisons."""
        if checked_estimand(estimand) == "atc" and outcome is None:
            return self._whole.common_weights()
        return super().weights(estimand, outcome=outcome)

    def _sections(self) -> list[Section]:
        return overview.sections(overview.overview_of(self._whole))

    def _warnings(self, estimand: str) -> list[str]:
        return overview.warnings_by_arm(self._whole, estimand)

    def _give(self, table: pl.DataFrame) -> Any:
        return tables.give(self._whole.studies[0], table)

    def _effect(self, question: Question, outcome: str | None) -> Any:
        return self._give(self._whole.effects(question, outcome))

    def _balance(self, estimand: str) -> pl.DataFrame:
        return self._whole.stacked([balances(own, [estimand])[0] for own in self._whole.studies])

    def _table1(self, estimand: str, median: Sequence[str] | None) -> pl.DataFrame:
        return self._whole.stacked([table1(own, estimand, median) for own in self._whole.studies])

    def _by_subgroup(
        self, question: Question, outcome: str | None, by: str
    ) -> tuple[pl.DataFrame, list[str]]:
        whole, question, found = self._whole, self._whole.settled(question, outcome), []
        for k, study in enumerate(whole.studies):
            estimation, among = (
                study.estimation(outcome=outcome),
                whole.targets(k, question.estimand),
            )
            found.append(
                subgroup_effects(estimation, Subgroups.of(study.design, by), question, among)
            )
        return whole.stacked([table for table, _ in found]), found[0][1]
