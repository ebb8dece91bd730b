"""Branch and bound for the controls that each treated cell would most like to be paired with.

A control costs the pair's loss plus its own price. The disagreements on a node's prefix are in the set
of every key under it, so a node is pruned when their loss and its lowest price reach the dearest
candidate so far, or when none of its controls is within the calipers.
"""

from typing import NamedTuple

import numpy as np

from almostexact.importance.ridge_kernel import SURCHARGE, RidgeModel, Workspace
from almostexact.matching.kernels.bits_kernel import popcount
from almostexact.matching.kernels.search_kernel import (
    TRIAL,
    ScoreTables,
    Scratch,
    fill_trial,
    start_query,
    trial_score,
)
from almostexact.matching.kernels.trie_kernel import CHILD, DEPTH, START, STOP, Trie, bit_at
from almostexact.runtime.arrays import Bools, Floats, Ints, Words
from almostexact.runtime.compiler import inlined, kernel, subroutine

_PRIME = 2**31 - 1


class Offers(NamedTuple):
    """The control cells, in order of key and then of the first caliper's value."""

    trie: Trie
    starts: Ints  # of each key's cells
    values: Floats  # calipers by cells
    prices: Floats
    key_prices: Floats  # the lowest under each key
    node_prices: Floats
    node_lows: Floats  # calipers by nodes
    node_highs: Floats


class Wishes(NamedTuple):
    """The treated cells."""

    keys: Words
    lows: Floats  # calipers by cells: the least value that a partner may have
    highs: Floats
    starts: Ints  # of each one's places in the heaps


class Heaps(NamedTuple):
    """For each treated cell a max-heap by cost. It starts full of the cost that a control must beat."""

    costs: Floats
    cells: Ints


class Limits(NamedTuple):
    most: int  # of a loss, in the scale of scores
    scale: float
    surcharges: int  # the most that a score exceeds its loss
    given_up: int  # the part of every score that is no loss


@subroutine
def _replace_dearest(heaps: Heaps, first: int, size: int, cost: float, cell: int) -> None:
    costs, cells, place = heaps.costs, heaps.cells, 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and costs[first + child + 1] > costs[first + child]:
            child += 1
        if costs[first + child] <= cost:
            break
        costs[first + place], cells[first + place] = costs[first + child], cells[first + child]
        place = child
    costs[first + place], cells[first + place] = cost, cell


@inlined
def _first_at_least(values: Floats, start: int, stop: int, value: float) -> int:
    while start < stop:
        middle = (start + stop) >> 1
        if values[0, middle] < value:
            start = middle + 1
        else:
            stop = middle
    return start


@inlined
def _in_reach(wishes: Wishes, query: int, lows: Floats, highs: Floats, other: int) -> bool:
    within = True
    for c in range(lows.shape[0]):
        within &= (
            highs[c, other] >= wishes.lows[c, query] and lows[c, other] <= wishes.highs[c, query]
        )
    return within


@inlined
def _loss(
    queries: Words,
    query: int,
    keys: Words,
    key: int,
    depth: int,
    room: float,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    limits: Limits,
) -> float:
    """That of the disagreements on `depth` bits, or infinity if it is past `room` or the limit."""
    best = min(limits.most, int(min(room, 2.0) * limits.scale)) + limits.surcharges
    floor = fill_trial(tables, scratch.sets, queries, query, keys, key, depth, best)
    score = trial_score(tables, model, space, scratch, floor, best, True)
    if score > best:
        return np.inf
    score -= limits.given_up
    for w in range(keys.shape[0]):
        score -= SURCHARGE * popcount(scratch.sets[TRIAL, w])
    return score / limits.scale if score <= limits.most else np.inf


@subroutine
def _offer_cells(
    offers: Offers, key: int, start: int, loss: float, wishes: Wishes, query: int, heaps: Heaps
) -> None:
    """The cells in reach are tried in a scattered order, so that like queries choose different ones."""
    first, size = wishes.starts[query], wishes.starts[query + 1] - wishes.starts[query]
    stop = offers.starts[key + 1]
    if offers.values.shape[0]:
        stop = _first_at_least(
            offers.values, start, stop, np.nextafter(wishes.highs[0, query], np.inf)
        )
    for turn in range(stop - start):
        if loss + offers.key_prices[key] >= heaps.costs[first]:
            break
        cell = start + (first + turn) * _PRIME % (stop - start)
        cost = loss + offers.prices[cell]
        if cost < heaps.costs[first] and _in_reach(
            wishes, query, offers.values, offers.values, cell
        ):
            _replace_dearest(heaps, first, size, cost, cell)


@kernel
def search(
    wishes: Wishes,
    offers: Offers,
    tables: ScoreTables,
    model: RidgeModel,
    space: Workspace,
    scratch: Scratch,
    limits: Limits,
    start: int,
    stop: int,
    halt: Bools,
    heaps: Heaps,
) -> None:
    (keys, nodes), queries, stack = offers.trie, wishes.keys, scratch.stack
    for query in range(start, stop):
        first = wishes.starts[query]
        start_query(tables, scratch.sets, queries, query)
        stack[0], top = 0, 1
        while top and not halt[0]:
            top -= 1
            node = stack[top]
            room = heaps.costs[first] - offers.node_prices[node]
            if room <= 0 or not _in_reach(wishes, query, offers.node_lows, offers.node_highs, node):
                continue
            # A node's prefix, and then each key of a leaf, take turns in one loop.
            child, lowest = nodes[node, CHILD], nodes[node, START]
            for turn in range(1 if child else 1 + nodes[node, STOP] - lowest):
                key, depth, cell = lowest, nodes[node, DEPTH], 0
                if turn:
                    key, depth = lowest + turn - 1, 64 * keys.shape[0]
                    room, cell = heaps.costs[first] - offers.key_prices[key], offers.starts[key]
                    if offers.values.shape[0]:
                        end = offers.starts[key + 1]
                        cell = _first_at_least(offers.values, cell, end, wishes.lows[0, query])
                        if cell == end or offers.values[0, cell] > wishes.highs[0, query]:
                            continue
                    if room <= 0:
                        continue
                loss = _loss(
                    queries, query, keys, key, depth, room, tables, model, space, scratch, limits
                )
                if turn and loss < room:
                    _offer_cells(offers, key, cell, loss, wishes, query, heaps)
                elif not turn and loss >= room:
                    break
                elif child:
                    side = bit_at(queries, query, depth)
                    stack[top], stack[top + 1] = child + 1 - side, child + side
                    top += 2
