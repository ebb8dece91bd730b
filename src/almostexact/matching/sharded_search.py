"""DAME on an engine: search each shard, ask the others, and keep each profile's best set.

Rows are dealt to shards by their most important covariates, so most profiles find their best partner
at home. Each step is a pure function of one shard's rows of some tables, which meet by key.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from almostexact.backends.engine import Engine
from almostexact.backends.partitioned import PART, Partitioned
from almostexact.encoding import holdout
from almostexact.encoding.data import EncodedRows
from almostexact.encoding.encode import Encoded
from almostexact.encoding.row_format import RowFormat
from almostexact.importance.importance import Importance
from almostexact.importance.loss import MonotoneLoss
from almostexact.matching.groups import agreement_groups
from almostexact.matching.membership import Agreement
from almostexact.matching.packing import Layout, distinct
from almostexact.matching.profiles import collapse, of_keys
from almostexact.matching.rules import Rules
from almostexact.matching.search import Found, Searcher, trie_layout
from almostexact.matching.sharded_matches import ShardedMatches, group_schema, held_rows, row_schema
from almostexact.matching.shards import Shards
from almostexact.matching.steps import Steps, step_order
from almostexact.matching.word_columns import as_columns, as_words, word_schema
from almostexact.runtime.arrays import Bools, Words

_PROBED = 200_000  # rows that show how the keys are spread


@dataclass(frozen=True)
class Search:
    """What every shard needs to know, and the steps."""

    loss: MonotoneLoss
    rules: Rules
    layout: Layout
    shards: Shards
    stride: int  # a shard's groups are numbered from its own number times this

    @property
    def profile_schema(self) -> dict[str, Any]:
        """A profile, its shard, and a set for it. The score is -1 if it has none."""
        words = word_schema(self.layout, "key", "set")
        return {
            "home": pl.Int64,
            "treated": pl.Boolean,
            **words,
            "score": pl.Int64,
            "loss": pl.Float64,
        }

    def _profiles(self, home: Any, treated: Bools, keys: Words, found: Found) -> pl.DataFrame:
        words = as_columns("key", keys) | as_columns("set", found.sets)
        homes = np.broadcast_to(home, len(treated)).astype(np.int64)
        return pl.DataFrame(
            {
                "home": homes,
                "treated": treated,
                **words,
                "score": found.scores,
                "loss": found.losses,
            }
        )

    def _read(self, frame: pl.DataFrame) -> tuple[Bools, Words, Found]:
        found = Found(
            as_words(frame, "set", self.layout), frame["score"].to_numpy(), frame["loss"].to_numpy()
        )
        return frame["treated"].to_numpy().astype(bool), as_words(frame, "key", self.layout), found

    def deal(self, frame: pl.DataFrame, rows: EncodedRows, held: Bools) -> pl.DataFrame:
        """Excluded rows go to any shard."""
        shards = rows.numbers % self.shards.count
        first_words = self.layout.pack(rows.data.codes)[0]
        shards[rows.included] = self.shards.of_rows(first_words, rows.included_numbers)
        return frame.with_columns(
            pl.Series("held", rows.spread(held, False)), pl.Series(PART, shards)
        )

    def search_at_home(self, rows: EncodedRows, held: Bools, shard: int) -> pl.DataFrame:
        """Each profile stays, and a copy goes to every shard that might do better."""
        profiles = collapse(rows.data, ~held, self.layout)
        searcher, keys = Searcher(self.layout, self.loss, self.rules), profiles.keys()
        found = searcher.first_sets(profiles, np.ones(profiles.size, bool))
        own = self._profiles(shard, profiles.treated, keys, found)
        queries = self.shards.for_queries(
            shard, keys, searcher.bounds(found), self.layout, searcher.tables
        )
        return pl.concat([_to(shard, own), *(_to(other, own[chosen]) for other, chosen in queries)])

    def answer(self, frame: pl.DataFrame, shard: int) -> pl.DataFrame:
        """Send home each set that is at least as good as the one that its profile has."""
        own, asked = frame.filter(home=shard), frame.filter(pl.col("home") != shard)
        if asked.is_empty() or own.is_empty():
            return _to(shard, own)
        tries = of_keys(
            self.layout, as_words(own, "key", self.layout), own["treated"].to_numpy()
        ).tries
        arms = [asked.filter(treated=arm) for arm in (False, True)]
        sides = [
            (as_words(arm, "key", self.layout), trie)
            for arm, trie in zip(arms, tries[::-1], strict=True)
        ]
        answers = [_to(shard, own)]
        for arm, found in zip(
            arms, Searcher(self.layout, self.loss, self.rules).nearest(sides), strict=True
        ):
            treated, keys, known = self._read(arm)
            useful = (found.scores >= 0) & ((known.scores < 0) | (found.scores <= known.scores))
            answered = self._profiles(arm["home"].to_numpy(), treated, keys, found).filter(useful)
            answers.append(answered.with_columns(pl.col("home").alias(PART)))
        return pl.concat(answers)

    def best(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Of the sets for each profile, the first in the order of sets."""
        frame = frame.filter(pl.col("score") >= 0).rechunk()
        profile = ["treated", *word_schema(self.layout, "key")]
        treated, keys, _ = self._read(frame)
        numbers = distinct(np.concatenate([keys, treated[None].astype(np.uint64)]))[0]
        contested = np.bincount(numbers)[numbers] > 1
        rivals = frame.filter(contested)
        _, _, found = self._read(rivals)
        order = step_order(self.layout, found.sets, found.scores, self.loss.name_ranks())
        return pl.concat([frame.filter(~contested), rivals[order].unique(profile, keep="first")])

    def offer_groups(self, best: pl.DataFrame, shard: int) -> pl.DataFrame:
        """The main groups of a shard's profiles, with a copy to each shard that may have members."""
        treated, keys, found = self._read(best)
        profiles = of_keys(self.layout, keys, treated)
        order = np.empty(profiles.size, np.int64)
        order[profiles.of_row] = np.arange(len(treated))
        groups = agreement_groups(
            profiles, Steps.collect(found.sets[:, order], found.scores[order], found.losses[order])
        )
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
        return pl.concat([_to(shard, own), *(_to(other, own[chosen]) for other, chosen in copies)])

    def one_of_each(self, offered: pl.DataFrame) -> pl.DataFrame:
        """Several shards may have found a group. All take the lowest of their numbers for it."""
        identity = list(word_schema(self.layout, "set", "values"))
        shared = offered.filter("shared").sort("group").unique(identity, keep="first")
        return (
            offered.filter(~pl.col("shared"))
            .sort("group")
            .merge_sorted(shared.sort("group"), "group")
        )

    def with_main_groups(
        self, frame: pl.DataFrame, rows: EncodedRows, best: pl.DataFrame, groups: pl.DataFrame
    ) -> pl.DataFrame:
        """A row's main group is the one with its profile's set, and its values outside that set."""
        _, keys, found = self._read(best)
        profile = ["treated", *word_schema(self.layout, "key")]
        identity = list(word_schema(self.layout, "set", "values"))
        values = as_columns("values", keys & self.layout.kept_fields(found.sets))
        main = best.with_columns(**values).join(groups.select(*identity, "group"), on=identity)
        main = main.select(*profile, "group")
        own = {
            name: rows.spread(words, 0)
            for name, words in as_columns("key", self.layout.pack(rows.data.codes)).items()
        }
        profiles = frame.select("treated", "excluded", "held").with_columns(**own)
        joined = profiles.join(main, on=profile, how="left", maintain_order="left")
        offered = (pl.col("excluded") == 0) & ~pl.col("held")
        return frame.hstack(joined.select(pl.when(offered).then("group").fill_null(-1)))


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
    return Search(importance.loss, rules, layout, shards, 10 ** len(str(sizes.sum())))


def match_in_shards(
    encoded: Encoded, held: Partitioned[Bools], importance: Importance, rules: Rules
) -> ShardedMatches:
    engine, chunks = encoded.backend, encoded.stored
    assert isinstance(engine, Engine) and chunks is not None
    search, shard = plan_search(engine, encoded, importance, rules), engine.part
    form = RowFormat.of(encoded.encoder)
    schema, profiles = {**form.schema, "held": pl.Boolean}, search.profile_schema

    dealt = engine.store(
        chunks.map(search.deal, encoded.rows, held), schema, ["row"], "Dealing rows to shards"
    )
    rows = dealt.map(form.rows)
    at_home = rows.map(search.search_at_home, dealt.map(held_rows), shard)
    asked = engine.store(at_home, profiles, (), "Matching within shards")
    best = engine.store(
        asked.map(search.answer, shard), profiles, (), "Matching across shards"
    ).map(search.best)
    del at_home, asked  # a table is freed when nothing refers to it
    offers = best.map(search.offer_groups, shard)
    groups = engine.store(offers, group_schema(search.layout), (), "Grouping").map(
        search.one_of_each
    )
    matched = dealt.map(search.with_main_groups, rows, best, groups)
    stored = engine.store(matched, row_schema(form), ["row"], "Grouping")
    return ShardedMatches.count(
        engine, form, search.layout, search.shards.count, search.stride, stored, groups
    )
