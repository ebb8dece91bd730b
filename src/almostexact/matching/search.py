"""Run the search kernels on threads."""

import math
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from almostexact.encoding.data import EncodedData, name_order
from almostexact.importance import ridge_kernel
from almostexact.importance.loss import TOLERANCE, Loss, MonotoneLoss
from almostexact.importance.ridge_kernel import SURCHARGE, RidgeModel, Workspace
from almostexact.matching import all_pairs, gaps, scanning
from almostexact.matching.kernels import candidate_kernel, scan_kernel, search_kernel
from almostexact.matching.kernels.candidate_kernel import Heaps, Limits, Offers, Wishes
from almostexact.matching.kernels.scan_kernel import Bitmaps
from almostexact.matching.kernels.search_kernel import BARRIER, BLOCK, ScoreTables, Scratch
from almostexact.matching.kernels.trie_kernel import Trie
from almostexact.matching.packing import Layout
from almostexact.matching.planning import FEWEST_TIMED, Plan, quickest_plan
from almostexact.matching.profiles import Profiles, new_stack
from almostexact.matching.quorums import Quorums
from almostexact.matching.rules import Rules
from almostexact.matching.score_tables import score_tables
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints, Words
from almostexact.runtime.compiler import is_loaded

Piece = TypeVar("Piece")
Answer = tuple[Words, Ints]  # each query's set and score
Job = Callable[[Bools], None]  # takes the flag that halts it

_NO_MODEL = RidgeModel(
    np.zeros((2, 0, 0, 2)),
    np.zeros((2, 0, 2)),
    np.zeros((2, 0), bool),
    ridge_kernel.padded(np.zeros((1, 2))),
    np.zeros(2),
    np.zeros(1, np.int64),
    np.zeros(0, np.int64),
    ridge_kernel.padded(np.zeros((0, 0))),
)
_SCANS = (4096, 256, 0)
_CACHE_BYTES = 1 << 25
_FEWEST_FOR_GAPS = 1 << 14  # keys


class OutOfTimeError(Exception):
    """The deadline passed during a search."""


class Found(NamedTuple):
    """Each profile's first set. Its score is -1 and its loss NaN if it has none."""

    sets: Words
    scores: Ints
    losses: Floats

    @classmethod
    def none(cls, profiles: Profiles) -> "Found":
        sets = np.zeros((profiles.layout.length, profiles.size), np.uint64)
        return cls(sets, np.full(profiles.size, -1), np.full(profiles.size, np.nan))

    def updated(self, where: Bools, other: "Found") -> "Found":
        return Found(*(np.where(where, new, old) for new, old in zip(other, self, strict=True)))


def trie_layout(data: EncodedData, loss: Loss, exact: Bools, given_up: Bools) -> Layout:
    """Covariates in the order that prunes soonest."""
    priority = loss.priority if isinstance(loss, MonotoneLoss) else loss.alone()
    order = [j for j in name_order(loss.names) if not given_up[j]]
    return Layout.plan(data.covariates, sorted(order, key=lambda j: (not exact[j], -priority[j])))


class Searcher:
    """Finds first sets. It keeps each thread's cache of losses from one search to the next."""

    def __init__(self, layout: Layout, loss: MonotoneLoss, rules: Rules) -> None:
        self.rules, self.max_loss, self.deadline = rules, rules.max_loss, math.inf
        self._layout, self._loss, self._model = layout, loss, loss.model or _NO_MODEL
        self.tables = score_tables(layout, loss, rules.exact)
        # The part of every score that the kernels leave out: fixed weights that have no field.
        self._unseen = 0 if loss.model else int(loss.floors[layout.given_up].sum())
        tabulated = self.tables.places.size > 0
        self._table = np.zeros(
            1 << len(layout.covariates) if tabulated and loss.model else 1, np.int64
        )
        self._hashed = loss.model is not None and not tabulated
        self._profiles = 0  # in the current search; the caches of losses are sized for them
        self._idle: queue.SimpleQueue[tuple[Workspace, Scratch]] = queue.SimpleQueue()

    def first_sets(self, profiles: Profiles, asked: Bools) -> Found:
        """The first set of each profile that is `asked` about."""
        sets, scores, _ = Found.none(profiles)
        search = self._neighbours if self.rules.min_matches == 1 else self._quorums
        search(profiles, asked, sets, scores)
        return self._priced(sets, scores)

    def nearest(self, sides: Sequence[tuple[Words, Trie]]) -> list[Found]:
        """For queries and the trie to search for them, their first sets there."""
        return [self._priced(*answer) for answer in self._nearest(sides)]

    def cheapest(self, wishes: Wishes, offers: Offers, heaps: Heaps) -> None:
        """Fill each treated cell's heap with the controls of least loss plus price."""
        layout, given_up = self._layout, SURCHARGE * int(self._layout.given_up.sum())
        surcharges = SURCHARGE * layout.count
        limits = Limits(
            self._limit - surcharges + (0 if self._loss.model else given_up),
            float(self._loss.scale),
            surcharges,
            given_up if self._loss.model else 0,
        )

        def part(span: tuple[int, int], halt: Bools) -> None:
            with self._memory(len(offers.prices)) as memory:
                candidate_kernel.search(
                    wishes, offers, self.tables, self._model, *memory, limits, *span, halt, heaps
                )

        queries = wishes.keys.shape[1]
        self._each(part, parallel.spans(queries, 256), queries * 100 * layout.count)

    def bounds(self, found: Found) -> Ints:
        """The most that a better set could score, on the scale of the tables."""
        return np.where(found.scores < 0, self._limit, found.scores - self._unseen)

    def _priced(self, sets: Words, scores: Ints) -> Found:
        losses = self._loss.share(scores + self._unseen, self._layout.sizes(sets))
        none = (scores < 0) | (losses > self.max_loss + TOLERANCE)
        losses[none] = np.nan
        return Found(sets, np.where(none, -1, scores + self._unseen), losses)

    def _neighbours(self, profiles: Profiles, asked: Bools, sets: Words, scores: Ints) -> None:
        arms = (slice(0, profiles.controls), slice(profiles.controls, None))
        queries = [
            trie.keys.compress(asked[arm], axis=1)
            for trie, arm in zip(profiles.tries, arms, strict=True)
        ]
        answers = self._nearest(list(zip(queries, profiles.tries[::-1], strict=True)))
        for arm, (own_sets, own_scores) in zip(arms, answers, strict=True):
            places = slice(None) if asked[arm].all() else asked[arm]
            sets[:, arm][:, places], scores[arm][places] = own_sets, own_scores

    def _nearest(self, sides: Sequence[tuple[Words, Trie]]) -> list[Answer]:
        if self._is_small(sides):
            found = [self._all_pairs.first_sets(queries, trie.keys) for queries, trie in sides]
            return [(sets, np.maximum(scores - self._unseen, -1)) for sets, scores in found]
        answers = [
            (np.zeros_like(queries), np.empty(queries.shape[1], np.int64)) for queries, _ in sides
        ]
        self._profiles = max(queries.shape[1] + trie.keys.shape[1] for queries, trie in sides)
        self._score_leading(sum(queries.shape[1] for queries, _ in sides))
        total = sum(len(scores) for _, scores in answers)
        size, long, short = min(max(total // 200, 1024), 8192), list[Job](), list[Job]()
        for (queries, trie), answer in zip(sides, answers, strict=True):
            lacking, rest = self._split(queries, trie)
            plan = self._plan(queries.take(rest, axis=1) if lacking else queries, trie)
            if plan.bitmaps is not None:  # a scan meets every key in any case
                lacking, rest = [], np.arange(queries.shape[1])
            long += [partial(self._search_gap, queries, trie, gap, plan, answer) for gap in lacking]
            short += [
                partial(self._search_at, queries, trie, rest[start:stop], plan, answer)
                for start, stop in parallel.spans(len(rest), size)
            ]
        effort = total * int(self._model.edges[-1] + self._layout.count)
        self._each(lambda job, halt: job(halt), long + short, effort)
        return answers

    def _split(self, queries: Words, trie: Trie) -> tuple[list[gaps.Gap], Ints]:
        if trie.keys.shape[1] < _FEWEST_FOR_GAPS:
            return [], np.arange(queries.shape[1])
        return gaps.split(self._layout, queries, trie)

    def _search_gap(
        self, queries: Words, trie: Trie, gap: gaps.Gap, plan: Plan, answer: Answer, halt: Bools
    ) -> None:
        for places, own in gaps.searches(self._layout, queries, trie, gap):
            self._search_at(queries, own, places, plan, answer, halt)
            if halt[0]:
                return

    def _search_at(
        self, queries: Words, trie: Trie, places: Ints, plan: Plan, answer: Answer, halt: Bools
    ) -> None:
        sets, scores = answer
        sets[:, places], scores[places] = self._search(
            queries.take(places, axis=1), trie, plan, halt
        )

    def _is_small(self, sides: Sequence[tuple[Words, Trie]]) -> bool:
        """Once the kernel is loaded, it is the quicker way at any size."""
        pairs = sum(queries.shape[1] * trie.keys.shape[1] for queries, trie in sides)
        few = len(self._layout.covariates) <= all_pairs.MOST_FIELDS and pairs < all_pairs.MOST_PAIRS
        return few and not is_loaded(search_kernel.search)

    @cached_property
    def _all_pairs(self) -> all_pairs.AllPairs:
        return all_pairs.AllPairs(self._layout, self._loss, self.rules.exact)

    def _score_leading(self, queries: int) -> None:
        """Fill the table for all sets of the leading fields, where the queries will repay it."""
        layout = self._layout
        fields = min(queries.bit_length() - 7, len(layout.covariates) * 2 // 3)
        if len(self._table) == 1 or len(self.tables.leading) or fields < 8:
            return
        members = np.tile(layout.given_up, (1 << fields, 1))
        members[:, layout.covariates[:fields]] = (
            np.arange(1 << fields)[:, None] >> np.arange(fields) & 1
        )
        scores = parallel.each(self._loss.scores, np.array_split(members, 16))
        self._table[: 1 << fields] = 2 * (np.concatenate(scores) + 1) + 1
        self.tables = self.tables._replace(leading=np.array([(1 << fields) - 1]))

    def _search(self, queries: Words, trie: Trie, plan: Plan, halt: Bools) -> Answer:
        sets, scores = np.zeros_like(queries), np.empty(queries.shape[1], np.int64)
        with self._memory(self._profiles) as memory:
            loss = self.tables, self._model, *memory
            span = 0, len(scores), halt
            if plan.bitmaps is None:
                search_kernel.search(
                    queries, trie, *loss, self._limit, plan.scan, *span, sets, scores
                )
            else:
                task = scan_kernel.Task(queries, trie.keys, self._limit, sets, scores)
                scan_kernel.search(
                    task, plan.bitmaps, scanning.new_notes(plan.bitmaps), *loss, *span
                )
        return sets, scores

    def _quorums(self, profiles: Profiles, asked: Bools, sets: Words, scores: Ints) -> None:
        @contextmanager
        def scoring() -> Iterator[tuple[ScoreTables, RidgeModel, Workspace, Scratch]]:
            with self._memory(profiles.size) as memory:
                yield self.tables, self._model, *memory

        quorums = Quorums(profiles, asked, self.rules, scoring, self._limit, (sets, scores))
        effort = profiles.size * 100 * self._layout.count
        self._each(Quorums.plan, [quorums], effort)
        self._each(quorums.search, quorums.spans(), effort)

    def _each(self, part: Callable[[Piece, Bools], None], pieces: list[Piece], effort: int) -> None:
        """Even a few queries can be slow, and Ctrl-C is heard only while they run on threads."""
        halt = np.zeros(1, bool)
        alarm = threading.Timer(
            min(max(self.deadline - time.monotonic(), 0), 1e9), halt.fill, [True]
        )
        if math.isfinite(self.deadline):
            alarm.start()
        try:
            parallel.each(
                lambda piece: part(piece, halt),
                pieces,
                rows=effort,
                task="Matching",
                halt=lambda: halt.fill(True),
            )
        finally:
            alarm.cancel()
        if halt[0] or time.monotonic() >= self.deadline:
            raise OutOfTimeError

    @property
    def _limit(self) -> int:
        """No set within `max_loss` scores more than this."""
        most = min(self.max_loss + TOLERANCE, 1.0) * self._loss.scale * (1 + 1e-15)
        return int(most) + SURCHARGE * self._layout.count - self._unseen

    @contextmanager
    def _memory(self, profiles: int) -> Iterator[tuple[Workspace, Scratch]]:
        try:
            memory = self._idle.get_nowait()
        except queue.Empty:
            memory = ridge_kernel.workspace(self._model), self._scratch(profiles)
        yield memory
        self._idle.put(memory)

    def _scratch(self, profiles: int) -> Scratch:
        words, fields = self._layout.length, len(self._layout.covariates)
        slots = min(4 * profiles + 4096, _CACHE_BYTES // (8 * words + 8))
        dropped = parallel.private(self._layout.count, bool)
        dropped[:] = self._layout.given_up
        return Scratch(
            stack=new_stack(words),
            sets=parallel.private((3, words), np.uint64),
            bounds=parallel.private(BLOCK, np.int64),
            members=parallel.private(fields, np.uint32),
            dropped=dropped,
            cache=np.zeros(
                (1 << slots.bit_length() - 1 if self._hashed else 1, words + 1), np.uint64
            ),
            table=self._table,
        )

    def _bitmaps(self, trie: Trie) -> Bitmaps:
        return scanning.bitmaps_of(trie.keys, self._layout, self._loss, self.rules.exact)

    def _plan(self, queries: Words, trie: Trie) -> Plan:
        if min(queries.shape[1], trie.keys.shape[1]) < FEWEST_TIMED:
            return Plan(0)

        def search(few: Words, plan: Plan) -> None:
            parallel.stop_if_abandoned()
            self._search(few, trie, plan, np.zeros(1, bool))

        def forget() -> None:
            for _ in range(self._idle.qsize()):
                with self._memory(0) as memory:
                    memory[1].cache.fill(0)

        # Only among floors of like size does a count of disagreements rule out a key.
        steps = np.diff(self.tables.cheapest[self.tables.cheapest < BARRIER])
        scans = _SCANS if len(steps) > 8 and steps[0] * 4 >= np.median(steps) else [0]
        return quickest_plan(queries, scans, search, forget, lambda: self._bitmaps(trie))
