"""The stages that learn the loss, plan the shards, and send each row to its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from almostexact.encoding.sample import Covariate
from almostexact.engines.chunks import Chunk, Place, Ranks, Rows, at_ranks
from almostexact.engines.post import DRIVER, Inbox, Letter, Letters
from almostexact.engines.search import Plan
from almostexact.engines.shards import Shards
from almostexact.estimation.features import tally
from almostexact.importance.learn import given_weights, learn
from almostexact.matching.rules import Rules
from almostexact.matching.search import trie_layout
from almostexact.options import Options


@dataclass(frozen=True)
class Selection:
    """Which rows of the chunks go where."""

    covariates: tuple[Covariate, ...]
    places: dict[int, Place]
    held: Ranks
    teaching: Ranks
    probing: Ranks  # a sample that shows how keys are spread


def select_rows(selection: Selection, key: int, chunk: Chunk) -> Letters:
    for channel, ranks in (("teaching", selection.teaching), ("probing", selection.probing)):
        chosen = np.flatnonzero(at_ranks(chunk.rows, selection.places[key], ranks))
        yield Letter(channel, 0, chunk.rows.take(chosen))
    yield Letter("tally", DRIVER, tally(chunk.rows.sample(selection.covariates)))


def make_plan(
    options: Options,
    covariates: tuple[Covariate, ...],
    taught: Sequence[Covariate],
    share: float,
    _: int,
    inbox: Inbox,
) -> Letters:
    """`share` is the part of all rows that one shard may hold."""
    probe = Rows.join(inbox.all("probing")).sample(covariates)
    if options.fixed is None:
        importance = learn(Rows.join(inbox.all("teaching")).sample(taught), options)
    else:
        importance = given_weights(probe.names, options.fixed)
    rules = Rules(importance.max_loss(options), options.never_dropped(probe.names))
    layout = trie_layout(probe, importance.loss, rules.exact, importance.screened)
    shards = Shards.plan(layout.pack(probe.codes)[0], max(share * probe.rows, 1))
    yield Letter("plan", DRIVER, Plan(covariates, importance, rules, layout, shards))


def deal(plan: Plan, selection: Selection, key: int, chunk: Chunk) -> Letters:
    place = selection.places[key]
    rows = replace(
        chunk.rows,
        positions=chunk.rows.positions + place.start,
        held=at_ranks(chunk.rows, place, selection.held),
    )
    shards = plan.shards.of_rows(plan.layout.pack(rows.codes)[0], rows.positions)
    order = np.argsort(shards.astype(np.min_scalar_type(plan.shards.count)), kind="stable")
    for shard, own in enumerate(
        np.split(order, np.bincount(shards, minlength=plan.shards.count).cumsum()[:-1])
    ):
        if len(own) or place.number == 0:  # so that even a shard without rows hears of their types
            yield Letter("parts", shard, rows.take(own))
    yield Letter("plain", place.number, (chunk.arms, chunk.ids))
