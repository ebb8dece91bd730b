"""DAME for a monotone loss, by search: the same answer as the lattice walk, without the walk."""

import math
from dataclasses import replace

import numpy as np

from almostexact.importance.loss import MonotoneLoss
from almostexact.matching.groups import agreement_groups
from almostexact.matching.lattice import in_order
from almostexact.matching.packing import distinct
from almostexact.matching.profiles import Profiles
from almostexact.matching.rules import Rules
from almostexact.matching.search import Found, OutOfTimeError, Searcher
from almostexact.matching.steps import Steps, step_order
from almostexact.runtime import progress
from almostexact.runtime.arrays import Bools, Words

_STAGES = 12


def first_sets(profiles: Profiles, loss: MonotoneLoss, rules: Rules, waiting: Bools) -> Steps:
    """Find the first set of each waiting profile.

    Against the clock, the limit on the loss rises in stages and an unfinished stage is thrown
    away. What is kept is then still all matches up to some loss.
    """
    searcher = Searcher(profiles.layout, loss, rules)
    found, stop = Found.none(profiles), None
    timed = math.isfinite(rules.deadline)
    for stage in range(_STAGES if timed else 0, -1, -1):
        searcher.max_loss = rules.max_loss / 3**stage
        searcher.deadline = rules.deadline if stage < _STAGES else math.inf
        left = waiting & (found.scores < 0)
        try:
            newly = (
                searcher.first_sets(profiles, left)
                if rules.replace
                else _pair_off(searcher, profiles, left)
            )
        except OutOfTimeError:
            stop = "max_seconds"
            break
        found = found.updated(left, newly) if timed else newly
    return Steps.collect(*found, stop)


def _pair_off(searcher: Searcher, profiles: Profiles, left: Bools) -> Found:
    """Match without replacement, many groups in each round.

    A group is final once it is the first choice of every profile in it: no earlier set can then
    take a member, and removing others never makes an earlier set possible. The group of the best
    set of all is always such a one, so each round makes progress.
    """
    found, left, total = Found.none(profiles), left.copy(), int(np.count_nonzero(left))
    while left.any():
        current = profiles.subset(left)
        # Only the smaller arm, and those whom it chooses, need to be asked.
        asked = current.treated == (2 * current.controls > current.size)
        choices = searcher.first_sets(current, asked)
        offers = agreement_groups(current, Steps.collect(*choices))
        if not offers.size:
            break
        members = offers.membership
        chosen = members.scatter_cells(np.ones((offers.size, 2)))[:-1] > 0
        choices = choices.updated(chosen & ~asked, searcher.first_sets(current, chosen & ~asked))

        steps = Steps.collect(*choices)
        groups = agreement_groups(current, steps)
        size = groups.membership.gather_cells(np.ones(current.size + 1)).sum(axis=1)
        in_group = groups.of_row >= 0  # a subset has a row for each profile
        final = np.append(np.bincount(groups.of_row[in_group]) == size, False)[groups.of_row]
        places = np.flatnonzero(left)
        for whole, part in zip(found, choices, strict=True):
            whole[..., places[final]] = part[..., final]
        left[places[final]] = False
        if searcher.rules.min_matches == 1:  # one with no partner now will never have one
            left[places[(asked | chosen) & ~in_group]] = False
        progress.advance("Pairing", total - int(np.count_nonzero(left)), total)
    progress.advance("Pairing", total, total)
    return found


def cut_at_step(
    steps: Steps, profiles: Profiles, loss: MonotoneLoss, rules: Rules, given_up: Bools
) -> Steps:
    """Stop where the walk would have after `max_steps`, which counts sets that match no one too."""
    layout = profiles.layout
    unseen = {column.tobytes() for column in steps.sets.T}
    sets, losses, stop = list[Words](), [], steps.stop
    for dropped, share in in_order(loss, ~rules.exact, given_up):
        if not unseen and sets:
            break
        if len(sets) > rules.max_steps:
            stop = "max_steps"
            break
        sets.append(layout.sets(dropped[None]))
        losses.append(share)
        unseen.discard(sets[-1].tobytes())
    numbers = distinct(np.concatenate([*sets, steps.sets], axis=1))[0][len(sets) :]
    of_profile = np.append(np.where(numbers < len(sets), numbers, -1), -1)[steps.of_profile]
    return Steps(
        of_profile, np.concatenate(sets, axis=1), np.array(losses), np.arange(len(sets)), stop
    )


def cut_at_share(steps: Steps, profiles: Profiles, loss: MonotoneLoss, rules: Rules) -> Steps:
    """Stop after the step that reaches `stop_treated` or `stop_control`."""
    order = step_order(profiles.layout, steps.sets, steps.scores, loss.name_ranks())
    matched = steps.newly_matched(profiles)[order].cumsum(axis=0)
    units = np.bincount(profiles.treated, profiles.units, 2)
    reached = (matched >= np.array(rules.shares) * units - 1e-9).any(axis=1)
    last = int(reached.argmax()) if reached.any() else len(order)
    if last + 1 >= len(order):
        return steps
    return replace(steps.only(order[: last + 1], None), stop=rules.satisfied(matched[last], units))
