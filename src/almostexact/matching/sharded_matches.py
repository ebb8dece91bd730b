"""Matches on an engine: a table of rows and a table of groups, from which each shard has its own.

A group is in every shard that has members of it, under one number. A sum over a group is then a sum
in each shard, followed by the engine's sum over the rows with that number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
import polars as pl

from almostexact.backends.backend import Frames
from almostexact.backends.engine import Engine
from almostexact.backends.partitioned import Partitioned, Stored, together
from almostexact.encoding.data import EncodedRows
from almostexact.encoding.measures import Measures
from almostexact.encoding.row_format import RowFormat, included
from almostexact.matching.groups import Groups
from almostexact.matching.matches import Matches
from almostexact.matching.membership import Agreement
from almostexact.matching.packing import Layout
from almostexact.matching.profiles import collapse
from almostexact.matching.steps import Steps
from almostexact.matching.word_columns import as_words, word_schema
from almostexact.runtime.arrays import Bools, Floats, Ints

COUNTS = ("n_control", "n_treated", "main_control", "main_treated")


def row_schema(form: RowFormat) -> dict[str, Any]:
    """`group` is a row's main group, or -1."""
    return {**form.schema, "held": pl.Boolean, "group": pl.Int64}


def group_schema(layout: Layout, counted: bool = False) -> dict[str, Any]:
    """`shared` says that other shards may have the group too."""
    words = word_schema(layout, "set", "values")
    schema = {
        "group": pl.Int64,
        **words,
        "score": pl.Int64,
        "loss": pl.Float64,
        "shared": pl.Boolean,
    }
    return schema | dict.fromkeys(COUNTS if counted else (), pl.Float64)


@dataclass(frozen=True)
class _Shard(Matches):
    table: pl.DataFrame  # of its groups
    own: range  # the numbers of those that it lists

    @cached_property
    def counts(self) -> Floats:
        return self.table.select(COUNTS[:2]).to_numpy(order="c")

    @cached_property
    def main_counts(self) -> Floats:
        return self.table.select(COUNTS[2:]).to_numpy(order="c")

    @cached_property
    def numbers(self) -> Ints:
        return self.table["group"].to_numpy()

    @cached_property
    def listed(self) -> Bools:
        return np.asarray((self.numbers >= self.own.start) & (self.numbers < self.own.stop))


@dataclass(frozen=True)
class ShardedMatches:
    engine: Engine
    form: RowFormat
    layout: Layout
    shards: int
    stride: int  # a shard lists the groups from its own number times this
    row_table: Frames
    group_table: Frames  # in order of number

    @cached_property
    def rows(self) -> Partitioned[EncodedRows]:
        return self.row_table.map(self.form.rows)

    @cached_property
    def measures(self) -> Partitioned[Measures]:
        return self.row_table.map(self.form.measures)

    @cached_property
    def matches(self) -> Partitioned[Matches]:
        local = self.row_table.map(_local_matches, self.rows, self.group_table, self.layout)
        return local.map(_as_shard, self.group_table, self.engine.part, self.stride)

    @cached_property
    def _any_shared(self) -> bool:
        return any(
            self.engine.parts(self.group_table.map(lambda own: own["shared"].any()), "Counting")
        )

    def group_totals(
        self, values: Sequence[Partitioned[Floats]], keep: bool
    ) -> Sequence[Partitioned[Floats]]:
        """From sums over each shard's members, groups by arms, to those over all members.

        All sums would take more disk than the rows do. So unless they are to `keep`, only those of
        shared groups are stored, and later passes work out the others again.
        """
        if not keep and not self._any_shared:
            return values
        names = [f"sum_{k}_{arm}" for k in range(len(values)) for arm in (0, 1)]
        pairs = [names[k : k + 2] for k in range(0, len(names), 2)]
        schema = {"group": pl.Int64, "shared": pl.Boolean, **dict.fromkeys(names, pl.Float64)}
        local = self.group_table.map(_with_sums, together(values), names, keep)
        stored = self.engine.store(local, schema, ["group"], "Summing groups")
        keys = self.group_table.map(itemgetter("group"))
        if keep:
            whole = with_totals(self.engine, stored, names)
            return [whole.map(_values_at, keys, pair) for pair in pairs]
        totals = self.engine.sum_by(stored, "group", names, where="shared")
        return [
            own.map(_with_shared, keys, totals, pair)
            for own, pair in zip(values, pairs, strict=True)
        ]

    def kept(self, values: Partitioned[Floats], width: int) -> Partitioned[Floats]:
        """Included rows by `width` columns, stored so that later passes need not work them out."""
        stored = self.engine.store(
            self.by_row(values, width), value_schema(width), ["row"], "Storing"
        )
        return self.values_in(stored, width)

    def by_row(self, values: Partitioned[Floats], width: int) -> Frames:
        return self.rows.map(_row_keys).map(_by_row, values, list(value_schema(width))[1:])

    def values_in(self, frames: Frames, width: int) -> Partitioned[Floats]:
        """The inverse of `by_row`."""
        return frames.map(_values_at, self.rows.map(_row_keys), list(value_schema(width))[1:])


def value_schema(width: int) -> dict[str, Any]:
    return {"row": pl.Int64, **{f"value_{k}": pl.Float64 for k in range(width)}}


def _row_keys(rows: EncodedRows) -> pl.Series:
    return pl.Series("row", rows.included_numbers)


def _by_row(keys: pl.Series, values: Floats, names: list[str]) -> pl.DataFrame:
    return pl.DataFrame([keys, *map(pl.Series, names, np.ascontiguousarray(values.T))])


def held_rows(frame: pl.DataFrame) -> Bools:
    return included(frame)["held"].to_numpy().astype(bool)


def _local_matches(
    frame: pl.DataFrame, rows: EncodedRows, table: pl.DataFrame, layout: Layout
) -> Matches:
    held, main = held_rows(frame), included(frame)["group"].to_numpy()
    sets = as_words(table, "set", layout)
    steps = Steps.collect(sets, table["score"].to_numpy(), table["loss"].to_numpy())
    profiles = partial(collapse, rows.data, ~held, layout)
    groups = Groups(
        of_row=_places(table["group"].to_numpy(), main).astype(np.int32),
        set_of_group=steps.of_profile,
        sets=steps.sets,
        losses=steps.losses,
        scores=steps.scores,
        stop=None,
        layout=layout,
        membership=Agreement(profiles, as_words(table, "values", layout), layout.kept_fields(sets)),
    )
    return Matches(rows.data, held, groups)


def _places(numbers: Ints, wanted: Ints) -> Ints:
    """Where each wanted number is among the sorted `numbers`, or -1 for -1.

    Most lie in one unbroken run, the shard's own, and are found without a search.
    """
    if len(numbers) and numbers[-1] - numbers[0] + 1 == len(numbers):
        return np.maximum(wanted - numbers[0], -1)
    known = wanted >= 0
    if not known.any():
        return np.full(len(wanted), -1)
    start = np.searchsorted(numbers, np.median(wanted[known][:101]).astype(np.int64))
    places = np.clip(wanted - numbers[start] + start, 0, len(numbers) - 1)
    missed = np.flatnonzero((numbers[places] != wanted) & known)
    places[missed] = np.searchsorted(numbers, wanted[missed])
    return np.where(known, places, -1)


def _as_shard(local: Matches, table: pl.DataFrame, shard: int, stride: int) -> Matches:
    return _Shard(
        local.data, local.held, local.groups, table, range(shard * stride, (shard + 1) * stride)
    )


def counted_groups(form: RowFormat, layout: Layout, rows: Frames, groups: Frames) -> Frames:
    """Each shard's groups, with their counts in that shard."""
    return rows.map(_local_matches, rows.map(form.rows), groups, layout).map(_with_counts, groups)


def _with_counts(local: Matches, table: pl.DataFrame) -> pl.DataFrame:
    """Without the groups that prove to have no members here."""
    counts = dict(zip(COUNTS, [*local.counts.T, *local.main_counts.T], strict=True))
    return table.with_columns(**counts).filter(local.counts.sum(axis=1) > 0)


def _with_sums(
    table: pl.DataFrame, sums: list[Floats], names: list[str], every: bool
) -> pl.DataFrame:
    chosen = slice(None) if every else table["shared"].arg_true().to_numpy()
    columns = [column for own in sums for column in own[chosen].T]
    return table.select("group", "shared")[chosen].with_columns(
        **dict(zip(names, columns, strict=True))
    )


def _with_shared(
    local: Floats, groups: pl.Series, totals: pl.DataFrame, names: list[str]
) -> Floats:
    sums = local.copy()
    sums[_places(groups.to_numpy(), totals["group"].to_numpy())] = totals.select(names).to_numpy()
    return sums


def with_totals(engine: Engine, groups: Stored, names: Sequence[str]) -> Frames:
    """The table of groups, in which the columns `names` of shared groups become totals."""
    return groups.map(_with_totals, engine.sum_by(groups, "group", names, where="shared"))


def _with_totals(table: pl.DataFrame, totals: pl.DataFrame) -> pl.DataFrame:
    if totals.is_empty():
        return table
    places = _places(table["group"].to_numpy(), totals["group"].to_numpy())
    return table.with_columns(
        table[own.name].clone().scatter(places, own) for own in totals.drop("group")
    )


def _values_at(table: pl.DataFrame, keys: pl.Series, names: Sequence[str]) -> Floats:
    """These columns of the rows with these keys."""
    if not table[keys.name].equals(keys):
        table = keys.to_frame().join(table, on=keys.name, maintain_order="left")
        assert table.height == len(keys)
    return table.select(names).to_numpy(order="c")
