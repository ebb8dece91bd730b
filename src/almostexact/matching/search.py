"""DAME as a nearest-neighbour search, for any monotone loss."""

import queue
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from almostexact.encoding.sample import Sample
from almostexact.importance import ridge_kernel
from almostexact.importance.loss import TOLERANCE, MonotoneLoss
from almostexact.importance.ridge_kernel import SURCHARGE, RidgeModel, Workspace
from almostexact.matching import search_kernel
from almostexact.matching.packing import Layout
from almostexact.matching.profiles import new_stack
from almostexact.matching.search_kernel import BARRIER, BLOCK, Guide, Scratch
from almostexact.matching.trie_kernel import Trie
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints, Words

_NO_MODEL = RidgeModel(
    np.zeros((2, 2, 0, 0)),
    np.zeros((2, 2, 0)),
    np.zeros(1, np.int64),
    np.zeros(0, np.int64),
    np.zeros((0, 0)),
)
_SCANS = (0, 256, 4096)
_CACHE_BYTES = 1 << 25


def trie_layout(sample: Sample, loss: MonotoneLoss, exact: Bools, given_up: Bools) -> Layout:
    """Covariates in the order that prunes soonest."""

    def rank(j: int) -> tuple[bool, float, str]:
        return not exact[j], -loss.priority[j], loss.names[j]

    return Layout.plan(sample.covariates, sorted(np.flatnonzero(~given_up).tolist(), key=rank))


@dataclass
class Searcher:
    """Finds first sets. It keeps each thread's cache of losses from one search to the next."""

    guide: Guide
    layout: Layout
    loss: MonotoneLoss
    max_loss: float
    rows: int
    _idle: "queue.SimpleQueue[tuple[Workspace, Scratch]]" = field(default_factory=queue.SimpleQueue)

    @classmethod
    def prepare(
        cls,
        sample: Sample,
        layout: Layout,
        loss: MonotoneLoss,
        max_loss: float,
        exact: Bools,
    ) -> "Searcher":
        """`exact` covariates are in no set."""
        return cls(_guide(sample, layout, loss, exact), layout, loss, max_loss, sample.rows)

    def first_sets(self, sides: list[tuple[Words, Trie]]) -> tuple[Words, Floats]:
        """For queries and the trie to search for them: sets, and losses that are NaN for none."""
        halt = np.zeros(1, bool)
        sets = [np.zeros_like(queries) for queries, _ in sides]
        scores = [np.empty(queries.shape[1], np.int64) for queries, _ in sides]
        scans = [self._choose_scan(queries, trie) for queries, trie in sides]

        def part(piece: tuple[int, int, int]) -> None:
            side, start, stop = piece
            self._run(*sides[side], scans[side], start, stop, halt, sets[side], scores[side])

        total = sum(map(len, scores))
        size = min(max(total // 200, 1024), 8192)
        pieces = [
            (k, *span) for k, own in enumerate(scores) for span in parallel.spans(len(own), size)
        ]
        # Even a few queries can be slow, and Ctrl-C is only heard while they run on a thread.
        effort = total * int(self.model.edges[-1] + len(self.loss.names))
        parallel.each(part, pieces, rows=effort, task="Matching", halt=lambda: halt.fill(True))
        all_sets, all_scores = np.concatenate(sets, axis=1), np.concatenate(scores)
        losses = self.loss.share(all_scores + self._unseen, self.layout.sizes(all_sets))
        losses[(all_scores < 0) | (losses > self.max_loss + TOLERANCE)] = np.nan
        return all_sets, losses

    @property
    def _unseen(self) -> int:
        """The part of every score that the kernel leaves out: fixed weights without a field."""
        return 0 if self.guide.learned else int(self.loss.floors[self.layout.given_up].sum())

    @property
    def model(self) -> RidgeModel:
        return self.loss.model or _NO_MODEL

    @property
    def limit(self) -> int:
        """No set within `max_loss` scores more than this."""
        most = min(self.max_loss + TOLERANCE, 1.0) * self.loss.scale * (1 + 1e-15)
        return int(most) + SURCHARGE * len(self.loss.names) - self._unseen

    def _run(
        self,
        queries: Words,
        trie: Trie,
        scan: int,
        start: int,
        stop: int,
        halt: Bools,
        sets: Words,
        scores: Ints,
    ) -> None:
        try:
            memory = self._idle.get_nowait()
        except queue.Empty:
            memory = ridge_kernel.workspace(self.model), self._scratch()
        search_kernel.search(
            queries,
            trie,
            self.guide,
            self.model,
            *memory,
            self.limit,
            scan,
            start,
            stop,
            halt,
            sets,
            scores,
        )
        self._idle.put(memory)

    def _scratch(self) -> Scratch:
        words, covariates = self.guide.masks.shape[1], len(self.loss.names)
        slots = min(4 * self.rows, 4 << min(covariates, 30), _CACHE_BYTES // (8 * words + 8))
        slots = 1 << slots.bit_length() - 1 if self.guide.learned else 1
        return Scratch(
            stack=new_stack(words),
            sets=np.zeros((3, words), np.uint64),
            bounds=np.empty(BLOCK, np.int64),
            members=np.empty(covariates, np.uint32),
            dropped=self.layout.given_up,
            cache=np.zeros((slots, words + 1), np.uint64),
        )

    def _choose_scan(self, queries: Words, trie: Trie) -> int:
        """Time a few queries at each scan size. The choice changes the speed, never the answer."""
        steps = np.diff(self.guide.cheapest[self.guide.cheapest < BARRIER])
        counting_helps = len(steps) > 8 and steps[0] * 4 >= np.median(steps)
        if not counting_helps or min(queries.shape[1], trie.keys.shape[1]) < 4096:
            return 0
        few = np.ascontiguousarray(queries[:, :: queries.shape[1] // 32])
        outputs = np.zeros(1, bool), np.zeros_like(few), np.empty(few.shape[1], np.int64)

        def seconds(scan: int) -> float:
            return _timed(lambda: self._run(few, trie, scan, 0, few.shape[1], *outputs))

        seconds(0)  # fills the caches
        return min(_SCANS, key=seconds)


def _timed(work: Callable[[], None]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _guide(sample: Sample, layout: Layout, loss: MonotoneLoss, exact: Bools) -> Guide:
    order, bits = layout.covariates, 64 * layout.length
    floors = np.where(exact, BARRIER, loss.floors)[order]
    alone = np.where(exact[order], BARRIER, loss.scores(np.eye(len(exact), dtype=bool)[order]))

    def by_top_bit(values: Ints) -> Ints:
        spread = np.zeros(bits, np.int64)
        spread[layout.positions] = values
        return spread

    # Bits that no field uses inherit the last field's score; no node branches on them.
    owner = np.maximum.accumulate(by_top_bit(layout.positions))
    byte_bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.int64)
    byte_floors = np.minimum(by_top_bit(floors).reshape(-1, 8, 8) @ byte_bits.T, BARRIER)
    cheapest = np.full(max(len(order), 64) + 1, BARRIER, np.int64)
    droppable = np.sort(floors[~exact[order]])
    cheapest[: len(droppable) + 1] = np.append(0, droppable.cumsum())

    can_miss = np.array([sample.covariates[j].has_missing for j in order])
    missing_codes = np.array([sample.covariates[j].size for j in order]) * can_miss
    masks = [layout.tops(), layout.lows(), layout.place(missing_codes), layout.tops(can_miss)]
    return Guide(
        masks=np.array(masks),
        floors=byte_floors,
        alone=by_top_bit(alone)[owner],
        covariates=by_top_bit(order),
        name_ranks=by_top_bit(loss.name_ranks()[order]),
        cheapest=cheapest,
        learned=loss.model is not None,
    )
