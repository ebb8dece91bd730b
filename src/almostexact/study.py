"""Everything that one call of `match` found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from almostexact.errors import InputError, option
from almostexact.inference.design import Design
from almostexact.inference.effects import Estimate
from almostexact.inference.estimation import Estimation, Request
from almostexact.options import Options
from almostexact.reading.read_options import ReadOptions
from almostexact.runtime.arrays import Floats


@dataclass
class Results:
    """What has been worked out so far. A study saved from an engine brings these with it."""

    estimates: dict[tuple[str, bool], Estimate] = field(
        default_factory=dict
    )  # by estimand and adjust
    balances: dict[str, pl.DataFrame] = field(default_factory=dict)
    summary: dict[str, Any] | None = None
    warnings: dict[str, list[str]] = field(default_factory=dict)  # by estimand
    input_checks: Any = None
    files: dict[str, Path] = field(default_factory=dict)  # the row-level tables that were saved
    # In place of the rows, where a saved study lacks them:
    some_cates: Floats | None = None
    some_groups: pl.DataFrame | None = None


@dataclass(frozen=True)
class Study:
    options: Options
    reading: ReadOptions
    engine: str
    rows: tuple[Design, Estimation | None] | None  # None if it was saved without them
    holdout_rows: int  # that a loss was learned on
    notices: tuple[str, ...]
    inputs: tuple[Path, ...] = ()  # files that saving must not overwrite
    results: Results = field(default_factory=Results)

    @property
    def design(self) -> Design:
        if self.rows is None:
            raise InputError(
                f"That needs the study's rows. This one was saved from the {self.engine} engine by an "
                "earlier release, which left them out, or DuckDB is not installed to read them. Match "
                "again, or install almostexact with its extra, duckdb."
            )
        return self.rows[0]

    def require_outcome(self, purpose: str) -> None:
        if self.options.outcome is None:
            raise InputError(
                f"{purpose} needs an outcome. Match again with {option('outcome')} naming its column."
            )

    def estimation(self, purpose: str = "An effect") -> Estimation:
        self.require_outcome(purpose)
        assert self.design and self.rows and self.rows[1]
        return self.rows[1]

    def estimates(
        self, wanted: Sequence[tuple[str, bool]], cluster: str | None = None
    ) -> list[Estimate]:
        """For each estimand, adjusted or not."""
        known = self.results.estimates if cluster in (None, self.options.cluster) else {}
        if lacking := [key for key in wanted if key not in known]:
            estimation = self.estimation()
            requests = [Request(estimation.fitted, *key) for key in lacking]
            known.update(zip(lacking, estimation.estimates(requests, cluster), strict=True))
        return [known[key] for key in wanted]
