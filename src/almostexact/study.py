"""Everything that one call of `match` found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import polars as pl

from almostexact.errors import InputError, option, suggestion
from almostexact.inference.design import Design
from almostexact.inference.effects import Effect
from almostexact.inference.estimates import Estimate
from almostexact.inference.estimation import Estimation
from almostexact.inference.measured import Measured
from almostexact.inference.questions import OF_TIMES, Question
from almostexact.options import Options
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.stamps import Stamp
from almostexact.runtime.arrays import Floats


@dataclass
class Results:
    """What has been worked out so far. A study saved from an engine brings these with it."""

    estimates: dict[tuple[str, Question], Estimate] = field(default_factory=dict)  # by outcome
    balances: dict[str, pl.DataFrame] = field(default_factory=dict)
    summary: dict[str, Any] | None = None
    warnings: dict[str, list[str]] = field(default_factory=dict)  # by estimand
    input_checks: Any = None
    descriptions: dict[str, Any] = field(default_factory=dict)  # by estimand
    files: dict[str, Path] = field(default_factory=dict)  # the row-level tables that were saved
    # In place of the rows, where a saved study lacks them:
    some_cates: Floats | None = None
    some_groups: pl.DataFrame | None = None


@dataclass(frozen=True)
class Source:
    """What is known of the input beyond its rows. A study in an early format has none of it."""

    variable_labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    exclusions: Mapping[str, Sequence[int]] | None = None  # for each reason: controls and treated
    files: Sequence[Stamp] = ()  # that were read by this process
    provenance: Mapping[str, Any] | None = None  # as it was saved, in a study that was loaded


@dataclass(frozen=True)
class Study:
    options: Options
    reading: ReadOptions
    engine: str
    rows: Measured | None  # None if it was saved without them
    holdout_rows: int  # that a loss was learned on
    notices: tuple[str, ...]
    inputs: tuple[Path, ...] = ()  # files that saving must not overwrite
    results: Results = field(default_factory=Results)
    source: Source = field(default_factory=Source)

    @property
    def design(self) -> Design:
        if self.rows is None:
            raise InputError(
                f"That needs the study's rows. This one was saved from the {self.engine} engine by an "
                "earlier release, which left them out, or DuckDB is not installed to read them. Match "
                "again, or install almostexact with its extra, duckdb."
            )
        return self.rows.design

    def require_outcome(self, purpose: str) -> None:
        if self.options.outcome is None:
            raise InputError(
                f"{purpose} needs an outcome. Match again with {option('outcome')} naming its column."
            )

    def outcome_name(self, given: str | None, purpose: str = "An effect") -> str:
        """By default, the first."""
        self.require_outcome(purpose)
        names = self.options.outcomes
        if given is not None and given not in names:
            raise InputError(
                f"{given!r} is not an outcome of this study. {suggestion(given, names, 'outcomes')}"
            )
        return given or names[0]

    def estimation(self, purpose: str = "An effect", outcome: str | None = None) -> Estimation:
        name = self.outcome_name(outcome, purpose)
        assert self.design and self.rows
        return self.rows.estimations[name]

    def settled(self, question: Question, outcome: str | None = None) -> Question:
        """The question with its horizon, if its scale suits the outcome."""
        name, scale = self.outcome_name(outcome), question.scale
        if question.cluster == self.options.cluster:
            question = replace(question, cluster=None)
        if name not in self.options.events:
            if scale in OF_TIMES or question.horizon is not None:
                what = f'scale="{scale}"' if scale in OF_TIMES else "horizon"
                raise InputError(
                    f"{what} is for a time to an event, and {name} is none. Match again with "
                    f"{option('event')} naming the column of events."
                )
            if scale == "odds" and not self._is_binary(name):
                raise InputError(
                    f'scale="odds" needs an outcome of 0 and 1, and {name} has other values. For a '
                    'ratio of means, use scale="ratio".'
                )
            return question
        if scale == "hazard":
            if question.horizon is not None:
                raise InputError("The hazard ratio is over all of follow-up. Leave out horizon.")
            return question
        follow_up = self.estimation(outcome=name).outcome.follow_up
        assert follow_up is not None
        follow_up.check(horizon := question.horizon or follow_up.horizon)
        return replace(question, horizon=horizon)

    def _is_binary(self, name: str) -> bool:
        if self.rows is None and self.results.summary is not None:
            return bool(self.results.summary["binary_outcome"])
        return self.estimation(outcome=name).outcome.binary

    def estimates(
        self, questions: Sequence[Question], outcome: str | None = None
    ) -> list[Estimate]:
        """The questions are settled, and have the same clusters."""
        name, known = self.outcome_name(outcome), self.results.estimates
        keys = [(name, question.basic) for question in questions]
        if lacking := [key for key in dict.fromkeys(keys) if key not in known]:
            found = self.estimation(outcome=name).estimates([question for _, question in lacking])
            known.update(zip(lacking, found, strict=True))
        return [known[key] for key in keys]

    def effects(self, questions: Sequence[Question], outcome: str | None = None) -> list[Effect]:
        settled = [self.settled(question, outcome) for question in questions]
        return list(map(Estimate.effect, self.estimates(settled, outcome), settled))
