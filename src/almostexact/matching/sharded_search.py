"""DAME on an engine: search each shard, ask the others, and keep each profile's best set.

Rows are dealt to shards by their most important covariates, so most profiles find their best partner
at home. Each step is a pure function of one shard's rows of some tables, which meet by key.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import polars as pl

from almostexact.backends.backend import Frames
from almostexact.backends.engine import Engine, NewTable
from almostexact.backends.partitioned import PART, Partitioned, Stored
from almostexact.encoding import holdout
from almostexact.encoding.data import EncodedRows
from almostexact.encoding.encode import Encoded
from almostexact.encoding.row_format import RowFormat
from almostexact.importance.importance import Importance
from almostexact.importance.loss import MonotoneLoss
from almostexact.matching.groups import agreement_groups
from almostexact.matching.membership import Agreement
from almostexact.matching.packing import Layout
from almostexact.matching.profiles import Profiles, collapse
from almostexact.matching.rules import Rules
from almostexact.matching.search import Found, Searcher, trie_layout
from almostexact.matching.sharded_matches import (
    COUNTS,
    ShardedMatches,
    counted_groups,
    group_schema,
    held_rows,
    with_totals,
)
from almostexact.matching.shards import Shards
from almostexact.matching.steps import Steps, step_order
from almostexact.matching.word_columns import as_columns, as_words, word_schema
from almostexact.runtime.arrays import Bools, Ints

_PROBED = 200_000  # rows that show how the keys are spread


@dataclass(frozen=True)
class Search:
    """What every shard needs to know, and the steps."""

    loss: MonotoneLoss
    rules: Rules
    form: RowFormat
    layout: Layout
    shards: Shards
    stride: int  # a shard's groups are numbered from its own number times this

    @property
    def found_schema(self) -> dict[str, Any]:
        """A profile, by its number in its shard, and a set for it. The score is -1 if it has none."""
        words = word_schema(self.layout, "set")
        return {"profile": pl.Int64, **words, "score": pl.Int64, "loss": pl.Float64}

    @property
    def query_schema(self) -> dict[str, Any]:
        """A profile, its shard, and its score there."""
        words = word_schema(self.layout, "key")
        return {
            "profile": pl.Int64,
            "home": pl.Int64,
            "treated": pl.Boolean,
            **words,
            "score": pl.Int64,
        }

    def _read(self, frame: pl.DataFrame) -> Found:
        sets = as_words(frame, "set", self.layout)
        return Found(sets, frame["score"].to_numpy(), frame["loss"].to_numpy())

    def profiles(self, frame: pl.DataFrame) -> Profiles:
        return collapse(self.form.rows(frame).data, ~held_rows(frame), self.layout)

    def deal(self, frame: pl.DataFrame, rows: EncodedRows, held: Bools) -> pl.DataFrame:
        """Excluded rows go to any shard."""
        shards = rows.numbers % self.shards.count
        first_words = self.layout.pack(rows.data.codes)[0]
        shards[rows.included] = self.shards.of_rows(first_words, rows.included_numbers)
        return frame.with_columns(
            pl.Series("held", rows.spread(held, False)), pl.Series(PART, shards)
        )

    def search_at_home(self, profiles: Profiles, shard: int) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Each profile's set here, and a query to every shard that might do better."""
        searcher, keys = Searcher(self.layout, self.loss, self.rules), profiles.keys()
        found, numbers = (
            searcher.first_sets(profiles, np.ones(profiles.size, bool)),
            np.arange(profiles.size),
        )
        queries = pl.DataFrame(
            {
                "profile": numbers,
                "home": np.full(profiles.size, shard),
                "treated": profiles.treated,
                **as_columns("key", keys),
                "score": found.scores,
            }
        )
        others = self.shards.for_queries(
            shard, keys, searcher.bounds(found), self.layout, searcher.tables
        )
        return _as_frame(numbers, found), _sent(queries, others)

    def answer(self, queries: pl.DataFrame, frame: pl.DataFrame) -> pl.DataFrame:
        """Send home each set that is at least as good as the one that its profile has."""
        if queries.is_empty():
            return pl.DataFrame(schema=self.found_schema)
        arms, tries = (
            [queries.filter(treated=arm) for arm in (False, True)],
            self.profiles(frame).tries,
        )
        sides = [
            (as_words(arm, "key", self.layout), trie)
            for arm, trie in zip(arms, tries[::-1], strict=True)
        ]
        answers = []
        for arm, found in zip(
            arms, Searcher(self.layout, self.loss, self.rules).nearest(sides), strict=True
        ):
            known = arm["score"].to_numpy()
            useful = (found.scores >= 0) & ((known < 0) | (found.scores <= known))
            answered = _as_frame(arm["profile"].to_numpy(), found).with_columns(
                arm["home"].alias(PART)
            )
            answers.append(answered.filter(useful))
        return pl.concat(answers)

    def best(self, at_home: pl.DataFrame, answers: pl.DataFrame) -> Found:
        """Of the sets for each profile, the first in the order of sets."""
        best = self._read(at_home)
        if answers.is_empty():
            return best
        own = at_home[answers["profile"].unique()].filter(pl.col("score") >= 0)
        rivals = pl.concat([own, answers])
        sets, scores, _ = self._read(rivals)
        order = step_order(self.layout, sets, scores, self.loss.name_ranks())
        winners, best = rivals[order].unique("profile", keep="first"), Found(*map(np.copy, best))
        for whole, part in zip(best, self._read(winners), strict=True):
            whole[..., winners["profile"].to_numpy()] = part
        return best

    def offer_groups(
        self, frame: pl.DataFrame, profiles: Profiles, best: Found, shard: int
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Each row's place among its shard's groups; and those, with copies where members may be."""
        groups = agreement_groups(profiles, Steps.collect(*best))
        members, sets = groups.membership, groups.set_of_group
        assert isinstance(members, Agreement)
        copies = list(self.shards.for_groups(shard, members.values, members.kept))
        shared = np.zeros(groups.size, bool)
        for _, chosen in copies:
            shared[chosen] = True
        own = pl.DataFrame(
            {
                "group": shard * self.stride + np.arange(groups.size),
                **as_columns("set", groups.sets[:, sets]),
                **as_columns("values", members.values),
                "score": groups.scores[sets],
                "loss": groups.losses[sets],
                "shared": shared,
            }
        )
        places = np.full(frame.height, -1)
        places[(frame["excluded"] == 0).to_numpy()] = groups.of_row
        return frame.select("row", place=places), pl.concat([_to(shard, own), _sent(own, copies)])

    def one_of_each(self, offered: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Several shards may have found a group. All take the lowest of their numbers for it.

        Gives the groups, and what became of each other number.
        """
        lowest = pl.col("group").min().over(list(word_schema(self.layout, "set", "values")))
        repeats = offered.filter("shared").select("group", lowest=lowest)
        repeats = repeats.filter(pl.col("group") != pl.col("lowest"))
        return offered.filter(~pl.col("group").is_in(repeats["group"].implode())), repeats

    def with_main_groups(
        self, frame: pl.DataFrame, places: pl.DataFrame, repeats: pl.DataFrame, shard: int
    ) -> pl.DataFrame:
        assert frame["row"].equals(places["row"])
        own = places["place"].to_numpy()
        groups = pl.Series("group", np.where(own < 0, -1, own + shard * self.stride))
        if not repeats.is_empty():
            groups = groups.replace(repeats["group"], repeats["lowest"])
        return frame.with_columns(groups)


def _as_frame(profiles: Ints, found: Found) -> pl.DataFrame:
    sets = as_columns("set", found.sets)
    return pl.DataFrame({"profile": profiles, **sets, "score": found.scores, "loss": found.losses})


def _sent(frame: pl.DataFrame, copies: Iterable[tuple[int, Ints]]) -> pl.DataFrame:
    """The chosen rows for each shard."""
    return pl.concat([_to(0, frame.clear()), *(_to(shard, frame[rows]) for shard, rows in copies)])


def _to(shard: int, frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(pl.lit(shard, pl.Int64).alias(PART))


def plan_search(engine: Engine, encoded: Encoded, importance: Importance, rules: Rules) -> Search:
    sizes, covariates = encoded.counts.included, encoded.encoder.covariates
    wanted = np.ceil(sizes * min(_PROBED / sizes.sum(), 1)).astype(int)
    ranks = holdout.some_ranks(sizes, wanted, encoded.encoder.options.seed)
    probe = holdout.observations(encoded, ranks)[0]
    binned = sum(covariate.cuts is not None for covariate in covariates)
    share = engine.shard_rows(800 + 12 * len(covariates) + 60 * binned) / sizes.sum()
    layout = trie_layout(probe, importance.loss, rules.exact, importance.screened)
    shards = Shards.plan(layout.pack(probe.codes)[0], max(share * probe.rows, 1))
    assert isinstance(importance.loss, MonotoneLoss)
    form = RowFormat.of(encoded.encoder)
    return Search(importance.loss, rules, form, layout, shards, 10 ** len(str(sizes.sum())))


def match_in_shards(
    encoded: Encoded, held: Partitioned[Bools], importance: Importance, rules: Rules
) -> ShardedMatches:
    engine, chunks = encoded.backend, encoded.stored
    assert isinstance(engine, Engine) and chunks is not None
    search, shard = plan_search(engine, encoded, importance, rules), engine.part
    schema = {**search.form.schema, "held": pl.Boolean}
    dealing = chunks.map(search.deal, encoded.rows, held)
    dealt = engine.store(dealing, schema, ["row"], "Dealing rows to shards")
    engine.release(chunks)

    places, offered = _find_groups(engine, search, dealt)
    groups, repeats = _halves(offered.map(search.one_of_each))
    counts = counted_groups(
        search.form,
        search.layout,
        dealt.map(search.with_main_groups, places, repeats, shard),
        groups,
    )
    counted, renumbered = engine.store_all(
        [
            NewTable(counts, group_schema(search.layout, counted=True), ["group"]),
            NewTable(repeats, dict.fromkeys(["group", "lowest"], pl.Int64)),
        ],
        "Counting members",
    )
    rows = dealt.map(search.with_main_groups, places, renumbered, shard)
    totals = with_totals(engine, counted, COUNTS)
    return ShardedMatches(
        engine, search.form, search.layout, search.shards.count, search.stride, rows, totals
    )


def _find_groups(engine: Engine, search: Search, dealt: Frames) -> list[Stored]:
    """The two tables of `offer_groups`. Those before them are freed when this returns."""
    profiles, shard = dealt.map(search.profiles), engine.part
    found, asking = _halves(profiles.map(search.search_at_home, shard))
    at_home, queries = engine.store_all(
        [
            NewTable(found, search.found_schema, ["profile"]),
            NewTable(asking, search.query_schema, ["home", "profile"]),
        ],
        "Matching within shards",
    )
    answers = engine.store(
        queries.map(search.answer, dealt), search.found_schema, (), "Matching across shards"
    )
    best = at_home.map(search.best, answers)
    places, offered = _halves(dealt.map(search.offer_groups, profiles, best, shard))
    return engine.store_all(
        [
            NewTable(places, dict.fromkeys(["row", "place"], pl.Int64), ["row"]),
            NewTable(offered, group_schema(search.layout), ["group"]),
        ],
        "Grouping",
    )


def _halves(pair: Partitioned[tuple[pl.DataFrame, pl.DataFrame]]) -> tuple[Frames, Frames]:
    return pair.map(itemgetter(0)), pair.map(itemgetter(1))
