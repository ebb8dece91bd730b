"""A binary trie over sorted distinct keys, and the look-up of a group's members in it.

A node is a row of `nodes`. It covers the keys from START to STOP, which agree on their first
DEPTH bits. Its children, CHILD and CHILD + 1, have 0 and 1 in the next bit. A leaf has CHILD 0.
"""

from typing import NamedTuple

import numpy as np

from almostexact.matching.kernels.bits_kernel import HIGHEST, ZERO, Word, leading_zeros, prefix
from almostexact.runtime.arrays import Floats, Ints, Words
from almostexact.runtime.compiler import inlined, kernel

START, STOP, DEPTH, CHILD = 0, 1, 2, 3
LEAF = 12  # keys; a scan of so few is quicker than branching


class Trie(NamedTuple):
    keys: Words
    nodes: Ints


@inlined
def bit_at(keys: Words, profile: int, depth: int) -> int:
    return 1 if keys[depth >> 6, profile] & (HIGHEST >> np.uint64(depth & 63)) else 0


@kernel
def build(keys: Words, nodes: Ints, stack: Ints) -> int:
    """Fill `nodes` depth first, which keeps a subtree together in memory. Return their number."""
    nodes[0, START], nodes[0, STOP] = 0, keys.shape[1]
    stack[0], top, used = 0, 1, 1
    while top:
        top -= 1
        node = stack[top]
        start, stop = nodes[node, START], nodes[node, STOP]
        depth = 0
        for w in range(keys.shape[0] if stop > start else 0):
            depth += leading_zeros(keys[w, start] ^ keys[w, stop - 1])
            if depth < 64 * (w + 1):
                break
        nodes[node, DEPTH], nodes[node, CHILD] = depth, 0
        if stop - start > LEAF:
            zero, one = start, stop - 1
            while one - zero > 1:
                middle = (zero + one) >> 1
                if bit_at(keys, middle, depth):
                    one = middle
                else:
                    zero = middle
            nodes[node, CHILD] = used
            nodes[used, START], nodes[used, STOP] = start, one
            nodes[used + 1, START], nodes[used + 1, STOP] = one, stop
            stack[top], stack[top + 1] = used + 1, used
            top += 2
            used += 2
    return used


@inlined
def _first_fork(nodes: Ints, value: Word, known: int, same: int, path: Ints) -> int:
    """The node to which a value's first `known` bits lead.

    `path` has its length and then the last value's way down. The two agree on `same` bits.
    """
    length = path[0]
    while length > 1 and nodes[path[length - 1], DEPTH] >= same:
        length -= 1
    node = path[length]
    while nodes[node, CHILD] and nodes[node, DEPTH] < known:
        node = nodes[node, CHILD] + (value << np.uint64(nodes[node, DEPTH]) >= HIGHEST)
        length += 1
        path[length] = node
    path[0] = length
    return int(node)


@inlined
def _list_agreeing(
    trie: Trie,
    values: Words,
    kept: Words,
    group: int,
    root: int,
    stack: Ints,
    found: Ints,
    size: int,
    base: int,
) -> int:
    """Append the keys that have the group's values on its kept bits. Return the new size."""
    keys, nodes = trie
    value, mask = values[0, group], kept[0, group]
    stack[0], top = root, 1
    while top:
        top -= 1
        node = stack[top]
        while nodes[node, CHILD]:
            depth, child = nodes[node, DEPTH], nodes[node, CHILD]
            if bit_at(kept, group, depth):
                node = child + bit_at(values, group, depth)
            elif (keys[0, nodes[node, START]] ^ value) & mask & prefix(depth):
                break
            else:
                stack[top], node = child + 1, child
                top += 1
        if nodes[node, CHILD] == 0:
            for profile in range(nodes[node, START], nodes[node, STOP]):
                difference = (keys[0, profile] ^ value) & mask
                for w in range(1, keys.shape[0]):
                    difference |= (keys[w, profile] ^ values[w, group]) & kept[w, group]
                found[size] = base + profile
                size += difference == ZERO
    return size


@kernel
def list_members(
    control: Trie,
    treated: Trie,
    values: Words,
    kept: Words,
    start: int,
    stop: int,
    stack: Ints,
    paths: Ints,
    bounds: Ints,
    found: Ints,
) -> int:
    """List the profiles of groups from `start`, until `found` might overflow. Return the end.

    Profiles are numbered controls first. `bounds` gets the end of each group's list in each arm.
    """
    controls = control.keys.shape[1]
    room = found.size - controls - treated.keys.shape[1] - 1
    size, group = 0, start
    bounds[0], last = 0, ZERO
    paths[0, 0], paths[0, 1], paths[1, 0], paths[1, 1] = 1, 0, 1, 0
    while group < stop and size <= room:
        value, known = values[0, group], leading_zeros(~kept[0, group])
        same, last = min(leading_zeros(value ^ last), known), value
        for arm in range(2):
            trie = treated if arm else control
            root = _first_fork(trie.nodes, value, known, same, paths[arm])
            size = _list_agreeing(
                trie, values, kept, group, root, stack, found, size, arm * controls
            )
            bounds[2 * (group - start) + arm + 1] = size
        group += 1
    return group


@kernel
def gather(bounds: Ints, cells: Ints, values: Floats, sums: Floats) -> None:
    for slot in range(sums.size):
        total = 0.0
        for k in range(bounds[slot], bounds[slot + 1]):
            total += values[cells[k]]
        sums[slot] = total


@kernel
def scatter(bounds: Ints, cells: Ints, shares: Floats, totals: Floats) -> None:
    for slot in range(shares.size):
        for k in range(bounds[slot], bounds[slot + 1]):
            totals[cells[k]] += shares[slot]
