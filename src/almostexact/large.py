"""`match` on DuckDB and Spark, and its result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import polars as pl

from almostexact.diagnostics.checks import att_dangers
from almostexact.diagnostics.matches import Matched
from almostexact.engines import choice, stages
from almostexact.errors import InputError, option
from almostexact.estimation.effects import Effect, effect
from almostexact.estimation.sensitivity import Sensitivity, sensitivity
from almostexact.estimation.study import no_outcome
from almostexact.estimation.sums import EffectSums
from almostexact.estimation.tabulate import covariate_table
from almostexact.estimation.weighting import ARMS
from almostexact.options import Options, flag
from almostexact.options import choice as one_of
from almostexact.reading.hints import Hints
from almostexact.reporting import browser, folder, notices, report
from almostexact.reporting.confidential import FEWEST_SHOWN
from almostexact.reporting.summary import Findings, Summary, summarise
from almostexact.result import Result, checked_estimand, checked_level, warn
from almostexact.runtime.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTS = ("importance", "matched_on", "balance", "cates")


@dataclass(frozen=True)
class Digest:
    """The small figures that the driver keeps."""

    engine: str
    summary: Summary
    effects: dict[str, EffectSums]  # by estimand, and by that with " unadjusted"
    balances: dict[str, pl.DataFrame]
    cates: Floats
    some_groups: pl.DataFrame


def match_in_shards(
    engine: str,
    data: Any,
    holdout: Any,
    memory_limit: object,
    options: Options,
    hints: Hints,
    inputs: tuple[Path, ...],
) -> "LargeResult":
    choice.check_supported(engine, options, hints, data)
    post, failed = choice.start(engine, data, memory_limit), True
    try:
        source, separate = choice.source(post, data, options, hints), None
        if options.holdout == "table" and options.fixed is None:
            separate = choice.source(post, holdout, options, hints, like=source)
        found = stages.run(post, source, separate, options)
        failed = False
    finally:
        post.close(failed)
    effects = {
        estimand + " unadjusted" * (not adjust): sums
        for (estimand, adjust), sums in found.effects.items()
    }
    summary = summarise(_findings(found, options, hints, source.blank.file))
    summary["settings"]["engine"], summary["shards"] = engine, found.plan.shards.count
    return LargeResult(
        Digest(engine, summary, effects, found.balances, found.cates, found.some_groups),
        found.tables,
        inputs,
    )


def _findings(found: stages.Outcome, options: Options, hints: Hints, file: str | None) -> Findings:
    importance = found.plan.importance
    encoding = found.encoding
    census = found.census
    covariates = found.plan.covariates
    limit = importance.max_loss(options)
    matched = Matched(options, found.evidence, census, importance.screened, limit, None)
    warnings = att_dangers(matched, hints, list(importance.warnings), found.balances["att"])
    said = [*found.survey.notices, *importance.notices, *found.notices]
    said += notices.covariate_notices(options, covariates, importance.screened)
    said += notices.holdout_notices(options, found.learned_on, 10**9, int(encoding.included.max()))
    return Findings(
        options=options,
        hints=hints,
        file=file,
        rows=encoding.rows,
        labels=found.survey.labels,
        excluded=encoding.excluded,
        excluded_by_arm=encoding.excluded_by_arm,
        census=census,
        covariates=covariate_table(
            covariates, importance.loss.alone(), census, importance.screened
        ),
        balance=found.balances["att"],
        effects={key: effect([sums], encoding.binary, 0.95) for key, sums in found.effects.items()},
        binary=encoding.binary,
        source=importance.source,
        limit=limit,
        stop=None,
        holdout_rows=found.learned_on,
        warnings=warnings,
        notices=said,
    )


class LargeResult(Result):
    """A result whose rows stay in their engine: `units`, `groups` and `matched_on()` are its tables."""

    def __init__(
        self, digest: Digest, tables: dict[str, Any], inputs: tuple[Path, ...] = ()
    ) -> None:
        self._digest, self._tables, self._sources = digest, tables, inputs

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"{what} needs the rows in memory, and this result is from the {self._digest.engine} "
            "engine. It offers units (with weights), groups, matched_on, covariates, effect, balance, "
            "sensitivity, plot, report and save."
        )

    @property
    def _state(self) -> NoReturn:  # type: ignore[override]
        self._refuse("That")

    @property
    def _inputs(self) -> tuple[Path, ...]:
        return self._sources

    @cached_property
    def _summary(self) -> Summary:
        return self._digest.summary

    def _table(self, name: str) -> Any:
        if name not in self._tables:
            raise InputError(
                f"A saved Spark study has no {name}. Write that table with Spark when you match."
            )
        if self._digest.engine == "spark":
            return self._tables[name]
        try:
            from almostexact.engines.on_duckdb import as_relation
        except ImportError:
            return pl.scan_parquet(self._tables[name], glob=False)
        return as_relation(self._tables[name])

    @cached_property
    def units(self) -> Any:
        return self._table("units")

    @cached_property
    def groups(self) -> Any:
        return self._table("groups")

    def matched_on(self) -> Any:
        return self._table("matched_on")

    @cached_property
    def covariates(self) -> Any:
        table = pl.DataFrame(self._summary["covariates"], infer_schema_length=None)
        return table.drop("^smd_.*$").cast({"share_matched_on": pl.Float64})

    def _sums(self, estimand: str, adjust: bool) -> EffectSums:
        if not self._digest.effects:
            raise no_outcome("An effect")
        return self._digest.effects[
            checked_estimand(estimand) + " unadjusted" * (not flag("adjust", adjust))
        ]

    def effect(
        self,
        estimand: str = "att",
        adjust: bool = True,
        *,
        by: str | None = None,
        cluster: str | None = None,
        level: float = 0.95,
    ) -> Any:
        if by is not None or cluster is not None:
            self._refuse(option("cluster" if by is None else "by"))
        return self._effect(estimand, adjust, checked_level(level))

    def _effect(self, estimand: str, adjust: bool = True, level: float = 0.95) -> Effect:
        return effect([self._sums(estimand, adjust)], self._summary["binary_outcome"], level)

    def sensitivity(self, estimand: str = "att") -> Sensitivity:
        return sensitivity(self._effect(estimand), [self._sums(estimand, True)])

    def balance(self, estimand: str = "att") -> Any:
        warn(self._summary["warnings"] if estimand == "att" else ())
        return self._digest.balances[checked_estimand(estimand)].clone()

    def plot(self, kind: str, estimand: str = "att", *, by: str | None = None) -> "Figure":
        from almostexact.reporting import plots

        if (
            kind in ("subgroups", "tradeoff")
            or by is not None
            or (kind == "cates" and estimand != "att")
        ):
            self._refuse("That plot")
        if one_of("kind", kind, _PLOTS) == "balance":
            return plots.balance(self._digest.balances[checked_estimand(estimand)])
        if kind != "cates":
            return getattr(plots, kind)(self.covariates)
        return self._cates(0)

    def _cates(self, fewest: int) -> "Figure":
        from almostexact.reporting import plots

        cates, outcome = self._digest.cates, self._summary["outcome"]
        sampled = len(cates) < self._sums("att", True).units
        return plots.cates(cates, outcome, "treated unit", sampled, fewest)

    def _page(self, confidential: bool, by: str | None) -> str:
        if by is not None:
            self._refuse(option("by"))
        summary, kinds = self._summary, _PLOTS if self._digest.effects else _PLOTS[:-1]
        fewest = FEWEST_SHOWN if confidential else 0
        drawn = {
            kind: self._cates(fewest) if kind == "cates" else self.plot(kind) for kind in kinds
        }
        pictures = [report.picture(figure, report.CAPTIONS[kind]) for kind, figure in drawn.items()]
        groups = (
            None if confidential else browser.without_members(summary, self._digest.some_groups)
        )
        return report.page(
            summary, self.sensitivity() if self._digest.effects else None, pictures, groups
        )

    def _save(self, target: Path, page: Callable[[], str]) -> None:
        digest, names = (
            self._digest,
            folder.ENGINE_TABLES if self._digest.engine == "duckdb" else (),
        )

        def write(staging: Path) -> folder.Manifest:
            report.write_exports(staging, self._summary, page())
            for name in names:
                _write_table(self._tables[name], staging / f"{name}.parquet")
            balances = [
                table.with_columns(estimand=pl.lit(name)) for name, table in digest.balances.items()
            ]
            pl.concat(balances).write_parquet(staging / "balance.parquet")
            digest.some_groups.write_parquet(staging / "sample.parquet")
            effects = {name: sums.as_dict() for name, sums in digest.effects.items()}
            return {
                "engine": digest.engine,
                "summary": digest.summary,
                "effects": effects,
                "cates": digest.cates.tolist(),
            }

        folder.save(
            target, self._inputs, write, folder.DUCKDB_EXPORTS if names else folder.SUMMARIES
        )

    @classmethod
    def from_saved(
        cls, place: Path, manifest: folder.Manifest, parts: dict[str, Path]
    ) -> "LargeResult":
        tables = {
            name: place.resolve() / f"{name}.parquet"
            for name in folder.ENGINE_TABLES
            if f"{name}.parquet" in manifest["exports"]
        }
        for path in tables.values():
            try:
                with path.open("rb") as file:
                    pl.read_parquet_schema(file)
            except (OSError, pl.exceptions.PolarsError):
                raise folder.damaged(place, f"{path.name} cannot be read") from None
        stored = pl.read_parquet(parts["balance"], glob=False)
        digest = Digest(
            manifest["engine"],
            manifest["summary"],
            {name: EffectSums.from_dict(sums) for name, sums in manifest["effects"].items()},
            {name: stored.filter(estimand=name).drop("estimand") for name in ARMS},
            np.array(manifest["cates"]),
            pl.read_parquet(parts["sample"], glob=False),
        )
        return cls(digest, tables)


def _write_table(table: pl.DataFrame | Path, path: Path) -> None:
    if isinstance(table, Path):
        pl.scan_parquet(
            sorted(table.iterdir()) if table.is_dir() else table, glob=False
        ).sink_parquet(path)
    else:
        table.write_parquet(path)
