"""First sets where a group needs several units. Two kernels give the same answer at different speeds.

Profiles that end with the same set are best searched together. On wide tables most have their own.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np

from almostexact.matching.kernels import quorum_kernel, union_kernel
from almostexact.matching.kernels.grouping_kernel import Candidates
from almostexact.matching.profiles import Profiles
from almostexact.matching.rules import Rules
from almostexact.matching.score_tables import MOST_TABULATED
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Ints, Words

Span = tuple[int, int]
_SPANS = 32
_FIRST_SECONDS = 0.05  # that each search is allowed, until one finishes
_TIMED = 16  # profiles that show how long one takes alone


class Quorums:
    """`scoring` lends a thread the four arguments by which the kernels score a set."""

    def __init__(
        self,
        profiles: Profiles,
        asked: Bools,
        rules: Rules,
        scoring: Callable[[], AbstractContextManager[tuple[Any, Any, Any, Any]]],
        limit: int,
        answers: tuple[Words, Ints],
    ) -> None:
        self._profiles, self._rules, self._scoring, self._limit = profiles, rules, scoring, limit
        self._sets, self._scores = answers
        keys, arms = profiles.keys(), profiles.treated.view(np.uint8)
        units = profiles.units.astype(np.int32)
        self._pool = Candidates(keys, profiles.layout.absent(keys), arms, units, asked)
        self._by_one = False

    def plan(self, halt: Bools) -> None:
        """Choose the search by timing both on the same profiles. Each is stopped once it has lost."""
        asked, fields = np.flatnonzero(self._pool.waiting), len(self._profiles.layout.covariates)
        if fields <= MOST_TABULATED or not self._rules.replace or not len(asked):
            return
        chosen = asked[len(asked) // 3 :][: len(asked) // _SPANS + 1]
        few, span = chosen[:: len(chosen) // _TIMED + 1], (int(chosen[0]), int(chosen[-1]) + 1)
        self._together((0, 0), halt)  # compiles
        self._singly(few[:0], halt)
        allowed = _FIRST_SECONDS
        while not halt[0]:
            singly = _seconds(partial(self._singly, few), allowed, halt) * len(chosen) / len(few)
            self._sets[:, chosen], self._scores[chosen] = 0, -1
            most = singly if math.isfinite(singly) else allowed
            together = _seconds(partial(self._together, span), most, halt)
            self._sets[:, chosen], self._scores[chosen] = 0, -1
            if math.isfinite(min(singly, together)):
                self._by_one = singly < together
                return
            allowed *= 4

    def spans(self) -> list[Span]:
        size = self._profiles.size
        spans = parallel.spans(size, 128 if self._by_one else max(size // _SPANS + 1, 2048))
        return [span for span in spans if self._pool.waiting[slice(*span)].any()]

    def search(self, span: Span, halt: Bools) -> None:
        if self._by_one:
            self._singly(span[0] + np.flatnonzero(self._pool.waiting[slice(*span)]), halt)
        else:
            self._together(span, halt)

    def _together(self, span: Span, halt: Bools) -> None:
        layout, needed = self._profiles.layout, self._rules.min_matches
        fields = np.append(layout.positions, 64 * layout.length), layout.widths.astype(np.int64)
        counts = needed, 1 if self._rules.replace else needed
        order = np.arange(self._profiles.size, dtype=np.uint32)
        stack = np.empty((128 * layout.length + 4, 4), np.int64)
        with self._scoring() as scoring:
            quorum_kernel.search(
                self._pool,
                *fields,
                *scoring,
                self._limit,
                *counts,
                *span,
                order,
                stack,
                halt,
                self._sets,
                self._scores,
            )

    def _singly(self, places: Ints, halt: Bools) -> None:
        profiles, words, needed = self._profiles, len(self._sets), self._rules.min_matches
        treated, units = profiles.treated[places], np.split(self._pool.units, [profiles.controls])
        for own, trie, counts in zip(
            (places[treated], places[~treated]), profiles.tries, units, strict=True
        ):
            queries = self._pool.keys.take(own, axis=1)
            answers = np.zeros_like(queries), np.empty(len(own), np.int64)
            lists = union_kernel.Lists(
                np.empty((len(counts), words + 1), np.uint64),
                parallel.private((64 * words + 2, words + 1), np.uint64),
                parallel.private(needed.bit_length(), np.uint64),
            )
            with self._scoring() as scoring:
                union_kernel.search(
                    queries, trie, counts, *scoring, lists, self._limit, needed, halt, *answers
                )
            self._sets[:, own], self._scores[own] = answers


def _seconds(work: Callable[[Bools], None], most: float, halt: Bools) -> float:
    """The time that it takes; or infinity, if it was stopped after `most` seconds or by `halt`."""
    own, started = np.zeros(1, bool), time.perf_counter()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work, own)
        while not wait([running], min(most, _FIRST_SECONDS)).done:
            own[0] = halt[0] or time.perf_counter() - started >= most
        running.result()
    return math.inf if own[0] else time.perf_counter() - started
