"""DAME: each unit is matched on the first set, in the order of sets, that gives it a partner."""

import math
from dataclasses import replace

import numpy as np

from almostexact.backends.opening import not_offered
from almostexact.encoding.data import EncodedData
from almostexact.importance.importance import Importance
from almostexact.importance.loss import Loss, MonotoneLoss
from almostexact.matching import first_sets
from almostexact.matching.forecast import check_walk
from almostexact.matching.grouping import Pool
from almostexact.matching.groups import Groups, agreement_groups, partition_groups
from almostexact.matching.methods.base import Matcher
from almostexact.matching.pairing import paired_groups
from almostexact.matching.profiles import Profiles, collapse
from almostexact.matching.rules import Rules
from almostexact.matching.search import trie_layout
from almostexact.matching.steps import Steps
from almostexact.matching.walk import walk
from almostexact.options import STOPS
from almostexact.runtime.arrays import Bools


class Dame(Matcher):
    name, title = "dame", "DAME"
    description = (
        "Each unit was matched on the most important set of covariates on which a unit of the other "
        "arm agreed with it exactly"
    )
    supports = frozenset(["max_pe_increase", "screen", "learner", "ratio", "replace", *STOPS])

    def check_sharded(self, engine: str) -> None:
        """A unit's set must follow from its partners in each shard, one at a time."""
        reasons = {
            "ratio": "the best set for one unit depends on those of all others, in any shard",
            "replace": "a unit's group would depend on the matches of all others, in any shard",
            "min_matches": "a group's partners would have to be counted over all shards for every set",
            **dict.fromkeys(
                STOPS, "shards are searched apart, and share no sequence of steps to stop"
            ),
            "learner": "the search across shards needs fixed weights, or the learner ridge or flexible",
        }
        settings = self.options.as_dict()
        for name, reason in reasons.items():
            if not self.options.is_usual(name) and settings[name] != "flexible":
                raise not_offered(engine, name, settings[name], reason)
        if self.options.weights == "permutation":
            raise not_offered(engine, "weights", "permutation", reasons["learner"])

    def find_groups(
        self, data: EncodedData, offered: Bools, importance: Importance, rules: Rules
    ) -> Groups:
        if rules.ratio is None:
            return dame_groups(data, offered, importance.loss, rules, importance.screened)
        assert isinstance(importance.loss, MonotoneLoss)
        return paired_groups(data, offered, importance.loss, rules, importance.screened)


def dame_groups(
    data: EncodedData, offered: Bools, loss: Loss, rules: Rules, given_up: Bools
) -> Groups:
    """Match the `offered` rows on the covariates that are not `given_up`."""
    profiles = collapse(data, offered, trie_layout(data, loss, rules.exact, given_up))
    if isinstance(loss, MonotoneLoss):
        steps = first_sets.first_sets(profiles, loss, rules, np.ones(profiles.size, bool))
        steps = _cut(steps, None, profiles, loss, rules, given_up)
    else:
        steps = finish_by_dame(
            data, profiles, exact_matches(profiles, rules, given_up), loss, rules, given_up
        )
    return groups_of(profiles, steps, rules)


def exact_matches(profiles: Profiles, rules: Rules, given_up: Bools) -> Pool:
    pool = Pool(profiles, rules)
    pool.take(pool.attempt(given_up), 0.0)
    return pool


def groups_of(profiles: Profiles, steps: Steps, rules: Rules) -> Groups:
    return (agreement_groups if rules.replace else partition_groups)(profiles, steps)


def finish_by_dame(
    data: EncodedData, profiles: Profiles, pool: Pool, loss: Loss, rules: Rules, dropped: Bools
) -> Steps:
    """Go on from a pool that has matched on all covariates but `dropped`."""
    so_far = pool.steps(pool.stop())
    if so_far.stop or pool.exhausted():
        return so_far
    if not isinstance(loss, MonotoneLoss):
        check_walk(profiles, loss, rules, dropped, so_far.of_profile < 0)
        return walk(pool, loss, rules, dropped)
    rest = _search_the_rest(data, profiles, loss, rules, dropped, so_far.of_profile < 0)
    return _cut(rest, so_far, profiles, loss, rules, dropped)


def _search_the_rest(
    data: EncodedData,
    profiles: Profiles,
    loss: MonotoneLoss,
    rules: Rules,
    dropped: Bools,
    waiting: Bools,
) -> Steps:
    """Search among the fewer, shorter profiles that are left without the dropped covariates."""
    rows_waiting = np.append(waiting, False)[profiles.of_row]
    offered = profiles.of_row < profiles.size if rules.replace else rows_waiting
    shorter = collapse(data, offered, trie_layout(data, loss, rules.exact, dropped))
    asked = np.zeros(shorter.size, bool)
    asked[shorter.of_row[rows_waiting]] = True
    steps = first_sets.first_sets(shorter, loss, rules, asked)
    of_profile = np.full(profiles.size, -1, np.int32)
    of_profile[profiles.of_row[rows_waiting]] = steps.of_profile[shorter.of_row[rows_waiting]]
    return replace(
        steps, of_profile=of_profile, sets=profiles.layout.sets(shorter.layout.members(steps.sets))
    )


def _cut(
    steps: Steps,
    earlier: Steps | None,
    profiles: Profiles,
    loss: MonotoneLoss,
    rules: Rules,
    given_up: Bools,
) -> Steps:
    """Apply to a finished search the rules that would have stopped a walk."""
    if math.isfinite(rules.max_steps):
        spent = 0 if earlier is None else earlier.size - 1
        steps = first_sets.cut_at_step(
            steps, profiles, loss, replace(rules, max_steps=rules.max_steps - spent), given_up
        )
        if earlier is not None:  # its first set is FLAME's last
            steps = steps.only(np.arange(1, steps.size), steps.stop)
    steps = steps if earlier is None else earlier.then(steps)
    return (
        first_sets.cut_at_share(steps, profiles, loss, rules)
        if math.isfinite(min(rules.shares))
        else steps
    )
