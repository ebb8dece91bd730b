"""DAME, FLAME and the hybrid: choose the engines, and join their steps."""

import math
from dataclasses import dataclass, replace

import numpy as np

from almostexact.encoding.sample import Sample
from almostexact.importance.loss import Loss, MonotoneLoss
from almostexact.matching import dame
from almostexact.matching.flame import flame_step
from almostexact.matching.forecast import check_walk
from almostexact.matching.grouping import Pool
from almostexact.matching.groups import Groups, agreement_groups, partition_groups
from almostexact.matching.profiles import Profiles, collapse
from almostexact.matching.rules import Rules
from almostexact.matching.search import trie_layout
from almostexact.matching.steps import Steps
from almostexact.matching.walk import walk
from almostexact.runtime import progress
from almostexact.runtime.arrays import Bools

# Left to itself, the hybrid runs FLAME while the loss is this small, and for a learner that needs
# the walk, also until this many covariates are left.
HYBRID_LOSS = 0.01
HYBRID_COVARIATES = 8


@dataclass(frozen=True)
class Plan:
    method: str
    flame_c: float = 0.0
    flame_steps: int | None = None


def find_groups(
    sample: Sample, offered: Bools, loss: Loss, rules: Rules, plan: Plan, given_up: Bools
) -> Groups:
    """Match the `offered` rows on the covariates that are not `given_up`."""
    profiles = collapse(sample, offered, trie_layout(sample, loss, rules.exact, given_up))
    if plan.method == "dame" and isinstance(loss, MonotoneLoss):
        steps = dame.dame(profiles, loss, rules, np.ones(profiles.size, bool))
        steps = _cut(steps, None, profiles, loss, rules, given_up)
    else:
        steps = _stepwise(sample, profiles, loss, rules, plan, given_up)
    return (agreement_groups if rules.replace else partition_groups)(profiles, steps)


def _stepwise(
    sample: Sample, profiles: Profiles, loss: Loss, rules: Rules, plan: Plan, dropped: Bools
) -> Steps:
    pool, taken = Pool(profiles, rules), 0
    pool.take(pool.attempt(dropped), 0.0)
    while not (stop := pool.stop()) and not pool.exhausted():
        most = _flame_allowance(plan, loss, taken, int(np.count_nonzero(~dropped & ~rules.exact)))
        larger = flame_step(pool, loss, rules, dropped, plan.flame_c, most) if most >= 0 else None
        if larger is None:
            break
        dropped, taken = larger, taken + 1
    progress.advance("Dropping covariates", 1, 1)
    so_far = pool.steps(stop)
    if plan.method == "flame" or stop or pool.exhausted():
        return so_far
    if not isinstance(loss, MonotoneLoss):
        check_walk(profiles, loss, rules, dropped, so_far.of_profile < 0)
        return walk(pool, loss, rules, dropped)
    rest = _search_the_rest(sample, profiles, loss, rules, dropped, so_far.of_profile < 0)
    return _cut(rest, so_far, profiles, loss, rules, dropped)


def _flame_allowance(plan: Plan, loss: Loss, taken: int, left: int) -> float:
    """The most loss that FLAME's next step may reach; negative if it may take none."""
    if plan.method != "hybrid":
        return math.inf if plan.method == "flame" else -1
    if plan.flame_steps is not None:
        return math.inf if taken < plan.flame_steps else -1
    return (
        math.inf if left > HYBRID_COVARIATES and not isinstance(loss, MonotoneLoss) else HYBRID_LOSS
    )


def _search_the_rest(
    sample: Sample,
    profiles: Profiles,
    loss: MonotoneLoss,
    rules: Rules,
    dropped: Bools,
    waiting: Bools,
) -> Steps:
    """Search among the fewer, shorter profiles that are left without the dropped covariates."""
    rows_waiting = np.append(waiting, False)[profiles.of_row]
    offered = profiles.of_row < profiles.size if rules.replace else rows_waiting
    shorter = collapse(sample, offered, trie_layout(sample, loss, rules.exact, dropped))
    asked = np.zeros(shorter.size, bool)
    asked[shorter.of_row[rows_waiting]] = True
    steps = dame.dame(shorter, loss, rules, asked)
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
        steps = dame.cut_at_step(
            steps, profiles, loss, replace(rules, max_steps=rules.max_steps - spent), given_up
        )
        if earlier is not None:  # its first set is FLAME's last
            steps = steps.only(np.arange(1, steps.size), steps.stop)
    steps = steps if earlier is None else earlier.then(steps)
    return (
        dame.cut_at_share(steps, profiles, loss, rules)
        if math.isfinite(min(rules.shares))
        else steps
    )
