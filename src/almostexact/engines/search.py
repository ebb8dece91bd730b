"""The stages that find main groups: search each shard, ask the others, and keep the best."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from almostexact.encoding.sample import Covariate
from almostexact.engines.chunks import Rows
from almostexact.engines.post import DRIVER, Inbox, Letter, Letters
from almostexact.engines.shards import Shards
from almostexact.importance.learn import Importance
from almostexact.importance.loss import MonotoneLoss
from almostexact.matching.groups import Groups, agreement_groups
from almostexact.matching.membership import Agreement
from almostexact.matching.packing import Layout
from almostexact.matching.profiles import Profiles, collapse
from almostexact.matching.rules import Rules
from almostexact.matching.search import Found, Searcher
from almostexact.matching.steps import Steps, step_order
from almostexact.runtime.arrays import Ints


@dataclass(frozen=True)
class Plan:
    """What every shard needs to know."""

    covariates: tuple[Covariate, ...]
    importance: Importance
    rules: Rules
    layout: Layout
    shards: Shards

    def searcher(self) -> Searcher:
        assert isinstance(self.importance.loss, MonotoneLoss)
        return Searcher(self.layout, self.importance.loss, self.rules)

    @cached_property
    def name_ranks(self) -> Ints:
        return self.importance.loss.name_ranks()


@dataclass(frozen=True)
class Grouped:
    """A shard's own groups. One whose units lie in several shards is in each of them."""

    profiles: Profiles
    groups: Groups
    sent: dict[int, Ints]  # the groups that went to each other shard

    @property
    def members(self) -> Agreement:
        assert isinstance(self.groups.membership, Agreement)
        return self.groups.membership


def search_locally(plan: Plan, shard: int, inbox: Inbox) -> Letters:
    rows = Rows.join(inbox.all("parts"))
    profiles = collapse(rows.sample(plan.covariates), ~rows.held, plan.layout)
    searcher, keys = plan.searcher(), profiles.keys()
    found, asked = searcher.first_sets(profiles, np.ones(profiles.size, bool)), {}
    for other, chosen in plan.shards.for_queries(
        shard, keys, searcher.bounds(found), plan.layout, searcher.guide
    ):
        asked[other] = chosen
        yield Letter(
            "queries",
            other,
            np.split(keys[:, chosen], [np.searchsorted(chosen, profiles.controls)], axis=1),
        )
    yield Letter("rows", shard, rows)
    yield Letter("profiles", shard, profiles)
    yield Letter("found", shard, (found, asked))


def answer_queries(plan: Plan, shard: int, inbox: Inbox) -> Letters:
    if not inbox.has("queries"):
        return
    tries, searcher = inbox.one("profiles").tries[::-1], plan.searcher()
    for sender, queries in inbox.senders("queries"):
        answers = searcher.nearest(
            [(np.ascontiguousarray(q), trie) for q, trie in zip(queries, tries, strict=True)]
        )
        yield Letter(
            "answers",
            sender,
            Found(*(np.concatenate(parts, axis=-1) for parts in zip(*answers, strict=True))),
        )


def form_groups(plan: Plan, shard: int, inbox: Inbox) -> Letters:
    profiles, (found, asked) = inbox.one("profiles"), inbox.one("found")
    for sender, answer in inbox.senders("answers"):
        _keep_the_better(plan, found, asked[sender], answer)
    grouped = Grouped(profiles, agreement_groups(profiles, Steps.collect(*found)), {})
    values, kept = grouped.members.values, grouped.members.kept
    for other, chosen in plan.shards.for_groups(shard, values, kept):
        grouped.sent[other] = chosen
        yield Letter("visitors", other, (values[:, chosen], kept[:, chosen]))
    yield Letter("grouped", shard, grouped)
    yield Letter("size", DRIVER, grouped.groups.size)


def _keep_the_better(plan: Plan, found: Found, asked: Ints, answer: Found) -> None:
    scores = found.scores[asked]
    better = (answer.scores >= 0) & ((scores < 0) | (answer.scores < scores))
    if len(tied := np.flatnonzero((answer.scores >= 0) & (answer.scores == scores))):
        sets = np.concatenate([found.sets[:, asked[tied]], answer.sets[:, tied]], axis=1)
        pairs = np.tile(np.arange(len(tied)), 2)
        better[tied] = step_order(plan.layout, sets, pairs, plan.name_ranks)[::2] >= len(tied)
    for whole, part in zip(found, answer, strict=True):
        whole[..., asked[better]] = part[..., better]
