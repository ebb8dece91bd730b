"""A first scan, to learn each column's levels or bins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.encoding import binning
from almostexact.encoding.arms import read_arms
from almostexact.encoding.encode import (
    exclusions,
    no_arm_left,
    rule_for,
    too_many_levels,
    usable_column,
)
from almostexact.encoding.levels import Rule, as_numbers, encode_column, pivot_of, tidy
from almostexact.encoding.outcome import read_outcome
from almostexact.encoding.sample import Covariate
from almostexact.encoding.selection import (
    choose_covariates,
    default_candidates,
    is_id_name,
    judge_values,
)
from almostexact.engines.post import Post, Source
from almostexact.options import Options
from almostexact.reading.table import Table, no_rows
from almostexact.runtime import parallel

MOST_POINTS = 1 << 16  # distinct numbers up to which quantiles are exact
_PROXY_ROWS = 1 << 21
_SHOWN = 1_000


@dataclass(frozen=True)
class Sketch:
    """A column's distinct values and their counts, thinned to even ranks if they are too many."""

    values: pl.DataFrame  # value, count
    missing: int
    apart: int  # distinct values within each chunk, summed
    whole: bool = True  # nothing was thinned out

    @classmethod
    def of(cls, column: pl.Series, most: int) -> "Sketch":
        present = column.drop_nulls().alias("value")
        numbers = present.to_numpy() if present.dtype.is_integer() else np.zeros(0)
        if len(numbers) and int(numbers.max()) - int(numbers.min()) < 256:
            covariate, codes = encode_column(present, Rule(None))
            ones = np.count_nonzero(codes)
            counts = [len(codes) - ones, ones] if covariate.size == 2 else np.bincount(codes)
            values = pl.DataFrame({"value": covariate.levels, "count": counts})
        else:
            values = present.value_counts().cast({"count": pl.Int64})
        return cls(values, column.null_count(), values.height).thinned(most)

    def merged(self, other: "Sketch", most: int) -> "Sketch":
        values = pl.concat([self.values, other.values]).group_by("value").agg(pl.sum("count"))
        both = Sketch(
            values,
            self.missing + other.missing,
            self.apart + other.apart,
            self.whole and other.whole,
        )
        return both.thinned(most)

    def thinned(self, most: int) -> "Sketch":
        if self.values.height <= (most if self.whole or most == MOST_POINTS else _SHOWN):
            return self
        points = MOST_POINTS // 2 if most == MOST_POINTS else _SHOWN // 2
        ordered = self.values.sort("value")
        ranks = ordered["count"].cum_sum().to_numpy()
        kept = np.unique(np.searchsorted(ranks, np.linspace(0, ranks[-1], points)))
        counts = np.diff(ranks[kept], prepend=0)
        return replace(
            self,
            values=pl.DataFrame({"value": ordered["value"].gather(kept), "count": counts}),
            whole=False,
        )

    @property
    def present(self) -> int:
        return int(self.values["count"].sum())

    def unusable(self, name: str) -> str | None:
        distinct = self.values.height if self.whole else self.apart
        return judge_values(self.values["value"].alias(name), self.present, distinct)

    def proxy(self, name: str) -> pl.Series:
        """A column with the same values in the same shares, and a gap if there is one."""
        counts = self.values["count"].to_numpy()
        repeats = np.maximum(np.rint(counts * min(_PROXY_ROWS / max(self.present, 1), 1)), 1)
        repeats = repeats.astype(np.int64) if self.values.height > 2 else 1
        column = self.values["value"].gather(np.repeat(np.arange(len(counts)), repeats))
        return column.alias(name).extend_constant(None, int(self.missing > 0))


@dataclass(frozen=True)
class Survey:
    """What each chunk needs in order to be encoded like all others."""

    covariates: tuple[Covariate, ...]
    treated_values: list[object]
    labels: tuple[str, str]
    notices: tuple[str, ...]


def survey(post: Post, source: Source, options: Options, like: Sequence[Covariate] = ()) -> Survey:
    """For a separate holdout, `like` has the data's covariates."""
    blank = source.blank
    blank.column(options.treatment, "Treatment column")
    said = [] if options.outcome is None else read_outcome(blank, options.outcome)[1]
    if options.id is not None:
        blank.labels(options.id, "The id column")
    named = [c.name for c in like] or (
        choose_covariates(blank, options)[0] if options.covariates or options.fixed else []
    )
    rules = {c.name: Rule(None if c.cuts is None else 2, categorical=c.cuts is None) for c in like}
    notices: list[str] = []
    sketches: dict[str, Sketch] = {}
    if not named:
        candidates = default_candidates(blank, options)
        unsound = [name for name in candidates if name in {*blank.problems, *blank.unnamed}]
        sound = [name for name in candidates if name not in unsound]
        sketches = _sketches(post, source, replace(options, missing="skip"), sound, rules)

        def judge(name: str) -> str | None:
            if name in sketches:
                return sketches[name].unusable(name)
            return (
                "unnamed" if name in blank.unnamed else "identifiers" if is_id_name(name) else None
            )

        named, notices = choose_covariates(blank, options, judge)
        for name in named:
            blank.column(name, "Covariate")
    if not sketches.keys() >= set(named) or (
        options.missing == "drop" and any(sketches[name].missing for name in named)
    ):
        sketches = _sketches(post, source, options, named, rules)

    seen = sketches[options.treatment].values.sort("value")
    arms_seen = seen["value"].alias(options.treatment)
    distinct = replace(blank, frame=arms_seen.to_frame(), lines=None, line_word="a row")
    arms = read_arms(distinct, options.treatment, options.treated, seen["count"].to_numpy())
    if like:
        pairs = zip(
            like, (_covariate(c.name, sketches[c.name], rules[c.name]) for c in like), strict=True
        )
        covariates = [
            own if c.cuts is None else replace(c, has_missing=own.has_missing) for c, own in pairs
        ]
    else:
        covariates = [
            _covariate(name, sketches[name], rule_for(blank, name, options)) for name in named
        ]
    if rough := [
        c.name
        for c in covariates
        if not like
        and not sketches[c.name].whole
        and not isinstance(rule_for(blank, c.name, options).bins, tuple)
    ]:
        notices.append(f"The bins of {', '.join(rough)} are at approximate quantiles.")
    read = blank.inferred(filter(None, [options.treatment, options.outcome, *named]))
    return Survey(
        tuple(covariates),
        arms_seen.filter(arms.treated).to_list(),
        arms.labels,
        (*read, *arms.notices, *said, *notices),
    )


def _sketches(
    post: Post, source: Source, options: Options, names: list[str], rules: dict[str, Rule]
) -> dict[str, Sketch]:
    blank, most = source.blank, {options.treatment: limits.LEVELS}
    for name in names:
        dtype = blank.labels(name, "Covariate").dtype
        rule = rules.get(name) or rule_for(blank, name, options)
        binned = rule.bins is not None and (dtype.is_numeric() or dtype.is_temporal())
        most[name] = MOST_POINTS if binned else limits.LEVELS
    columns = list(dict.fromkeys([options.treatment, *filter(None, [options.outcome]), *names]))
    found = post.fold(source, columns, partial(_sketch_chunk, options, most), partial(_merge, most))
    if found is None:
        raise no_rows(source.name)
    return dict(found)


def _sketch_chunk(options: Options, most: dict[str, int], chunk: Table) -> dict[str, Sketch]:
    treatment = tidy(chunk.frame[options.treatment])
    columns = [usable_column(chunk, name) for name in most if name != options.treatment]
    outcome = None if options.outcome is None else read_outcome(chunk, options.outcome)[0]
    included = exclusions(treatment.is_not_null().to_numpy(), outcome, columns, options)[0]

    def one(column: pl.Series) -> Sketch:
        return Sketch.of(
            column if included.all() or column is treatment else column.filter(included),
            most[column.name],
        )

    return dict(
        zip(most, parallel.each(one, [treatment, *columns], rows=len(included)), strict=True)
    )


def _merge(
    most: dict[str, int], one: dict[str, Sketch], other: dict[str, Sketch]
) -> dict[str, Sketch]:
    return {name: one[name].merged(other[name], most[name]) for name in most}


def _covariate(name: str, sketch: Sketch, rule: Rule) -> Covariate:
    column = sketch.proxy(name)
    covariate = encode_column(column, rule)[0]
    if covariate.cuts is None:
        if not sketch.whole:
            raise too_many_levels(name, sketch.apart)
        return covariate
    levels = covariate.levels
    if not sketch.whole and not column.dtype.is_temporal():  # the ends of its bins were not seen
        levels = pl.Series(binning.edge_labels(covariate.cuts))
    return replace(covariate, levels=levels, values=None, pivot=pivot_of(as_numbers(column)))


def require_both_arms(source: Source, rows: np.ndarray, excluded: dict[str, int]) -> None:
    if not rows.all():
        raise no_arm_left(source.name, bool(rows[1]), excluded)
