"""Disjoint sets of one treated unit and its controls, of least total loss.

Only a few candidates for each treated unit go to the solver. Its prices then show which other pairs
could do better, a search finds those, and they are added, until none is left (column generation).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from almostexact.encoding.data import EncodedData
from almostexact.errors import count, option
from almostexact.importance.loss import MonotoneLoss
from almostexact.matching.flow import Flow
from almostexact.matching.groups import Groups
from almostexact.matching.kernels.candidate_kernel import Heaps, Offers, Wishes
from almostexact.matching.kernels.trie_kernel import START, STOP
from almostexact.matching.membership import Listed
from almostexact.matching.packing import Layout, distinct
from almostexact.matching.profiles import Profiles, collapse
from almostexact.matching.rules import Rules
from almostexact.matching.search import Searcher, trie_layout
from almostexact.runtime import progress
from almostexact.runtime.arrays import Bools, Floats, Ints

_SPARE = 6  # candidates for a cell in each round, beyond two for each of its places
_GAIN = 1e-6  # of a pair, below which the solver could not tell
_ROUNDING = 1e-9  # of a caliper's width, so that 0.3 - 0.1 is within 0.2
MOST_ROUNDS = 60
MOST_PAIRS = 1_500_000  # candidates, after which no round starts


@dataclass(frozen=True)
class _Cells:
    """One arm's units, in cells that agree on the profile and on every caliper's value."""

    rows: Ints  # in order of cell
    starts: Ints  # of each cell's, and the end
    profiles: Ints  # by cell
    values: Floats  # calipers by cells

    @classmethod
    def of(cls, rows: Ints, profiles: Ints, values: Floats) -> "_Cells":
        rows = rows[np.lexsort([*values[::-1, rows], profiles[rows]])]
        table = np.vstack([profiles[rows], values[:, rows]])
        firsts = np.flatnonzero(np.append(True, (table[:, 1:] != table[:, :-1]).any(axis=0)))
        own = rows[firsts]
        return cls(
            rows, np.append(firsts, len(rows)), profiles[own], np.ascontiguousarray(values[:, own])
        )

    @property
    def units(self) -> Ints:
        return np.diff(self.starts)


class _Pairs(NamedTuple):
    """Of cells."""

    treated: Ints
    controls: Ints
    losses: Floats


class _Candidates:
    def __init__(
        self,
        profiles: Profiles,
        treated: _Cells,
        controls: _Cells,
        loss: MonotoneLoss,
        rules: Rules,
    ) -> None:
        assert rules.ratio is not None
        self._searcher, self._trie = Searcher(profiles.layout, loss, rules), profiles.tries[0]
        self._keys, self._treated, self._controls = profiles.keys(), treated, controls
        self._wanted = np.minimum(_SPARE + 2 * rules.ratio * treated.units, len(controls.units))
        self._widths = rules.calipers.widths[:, None] * (1 + _ROUNDING)
        self._starts = np.searchsorted(controls.profiles, np.arange(profiles.controls + 1))
        self._lows = self._by_node(np.minimum, controls.values)
        self._highs = self._by_node(np.maximum, controls.values)

    def _by_node(self, extreme: np.ufunc, values: Floats) -> Floats:
        """Of the cells under each node, along the last axis."""
        bounds = self._starts[self._trie.nodes[:, [START, STOP]]].ravel()
        padded = np.concatenate([values, values[..., :1]], axis=-1)
        return np.ascontiguousarray(extreme.reduceat(padded, bounds, axis=-1)[..., ::2])

    def better(self, worths: Floats, prices: Floats) -> _Pairs:
        """For each treated cell, the cheapest few controls whose loss plus price is below its worth."""
        treated, starts = self._treated, np.append(0, self._wanted.cumsum())
        keys = self._keys.take(treated.profiles, axis=1)
        wishes = Wishes(keys, treated.values - self._widths, treated.values + self._widths, starts)
        lowest = np.minimum.reduceat(prices, self._starts[:-1]), self._by_node(np.minimum, prices)
        offers = Offers(
            self._trie,
            self._starts,
            self._controls.values,
            prices,
            *lowest,
            self._lows,
            self._highs,
        )
        heaps = Heaps(np.repeat(worths - _GAIN, self._wanted), np.full(starts[-1], -1))
        self._searcher.cheapest(wishes, offers, heaps)
        found = heaps.cells >= 0
        owners, cells = np.repeat(np.arange(len(worths)), self._wanted)[found], heaps.cells[found]
        return _Pairs(owners, cells, heaps.costs[found] - prices[cells])


def paired_groups(
    data: EncodedData, offered: Bools, loss: MonotoneLoss, rules: Rules, given_up: Bools
) -> Groups:
    layout, values = trie_layout(data, loss, rules.exact, given_up), rules.calipers.values
    values = values.reshape(len(values), data.rows)
    offered = offered & np.isfinite(values).all(axis=0)
    arms = [np.flatnonzero(offered & (data.treated == arm)) for arm in (True, False)]
    if not all(map(len, arms)):
        return _groups(data, layout, loss, np.zeros(0, np.int64), np.zeros(0, np.int64), None)
    profiles = collapse(data, offered, layout)
    treated, controls = (_Cells.of(rows, profiles.of_row, values) for rows in arms)
    assert rules.ratio is not None
    flow = Flow(treated.units, controls.units, rules.ratio)
    candidates = _Candidates(profiles, treated, controls, loss, rules)
    pairs, doubt = _solve(flow, candidates, rules.ratio * treated.units, len(controls.units))
    return _groups(data, layout, loss, *_units(pairs, treated, controls), doubt)


def _solve(
    flow: Flow, candidates: _Candidates, places: Ints, controls: int
) -> tuple[_Pairs, str | None]:
    """A pair of cells for each pair of units, and a warning if they may not be the best."""
    found = [candidates.better(np.full(len(places), np.inf), np.zeros(controls))]
    while True:
        flow.add(*found[-1])
        flows, worths, prices = flow.solve()
        progress.advance("Pairing", len(found), None)
        new = candidates.better(worths, prices)
        if not len(new.losses) or len(found) == MOST_ROUNDS or len(flows) > MOST_PAIRS:
            break
        found.append(new)
    progress.advance("Pairing", 1, 1)
    pairs = _Pairs(*(np.repeat(np.concatenate(own), flows) for own in zip(*found, strict=True)))
    if not len(new.losses):
        return pairs, None
    # No choice of pairs gains more than each place's best new pair would alone.
    gains = np.zeros(len(places))
    np.maximum.at(gains, new.treated, worths[new.treated] - prices[new.controls] - new.losses)
    gain, total = float(gains @ places), float(pairs.losses.sum())
    short = (
        "more units may be matchable"
        if gain > flow.penalty / 2
        else f"their total loss of {total:,.4g} may exceed the least by up to {min(gain, total):,.3g}"
    )
    return pairs, (
        f"Pairs not proved best: the search stopped at {count(len(flows), 'candidate pair')}. The sets "
        f"keep every limit, but {short}. A lower {option('max_loss')} or {option('ratio')} leaves "
        "less to search."
    )


def _places_within(labels: Ints) -> Ints:
    """For each entry, how many earlier ones have its label."""
    order, places = np.argsort(labels, kind="stable"), np.empty(len(labels), np.int64)
    places[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return places


def _units(pairs: _Pairs, treated: _Cells, controls: _Cells) -> tuple[Ints, Ints]:
    """The rows of each pair. A cell's treated units take its controls in turn, the closest first."""
    order = np.argsort(pairs.losses, kind="stable")
    own, others = pairs.treated[order], pairs.controls[order]
    turns = _places_within(own) % treated.units[own]
    return (
        treated.rows[treated.starts[own] + turns],
        controls.rows[controls.starts[others] + _places_within(others)],
    )


def _groups(
    data: EncodedData,
    layout: Layout,
    loss: MonotoneLoss,
    treated: Ints,
    controls: Ints,
    doubt: str | None,
) -> Groups:
    """A set drops what any of its pairs differs on, and has their mean loss."""
    ones, others = data.codes[:, treated].T, data.codes[:, controls].T
    differing = (ones != others) | (ones == [c.size for c in data.covariates]) | layout.given_up
    numbers, firsts = distinct(layout.sets(differing))
    pair_losses = np.full(data.rows, np.nan)
    pair_losses[controls] = np.maximum(loss.of(differing[firsts]), 0)[numbers]
    leaders, of_pair = np.unique(treated, return_inverse=True)
    size, of_row = len(leaders), np.full(data.rows, -1, np.int32)
    of_row[leaders], of_row[controls] = np.arange(size), of_pair
    dropped = np.zeros((size, len(data.covariates)), bool)
    np.logical_or.at(dropped, of_pair, differing)
    pair_losses[leaders] = np.bincount(of_pair, pair_losses[controls]) / np.bincount(of_pair)
    members = np.flatnonzero(of_row >= 0)
    slots = 2 * of_row[members].astype(np.int64) + data.treated[members]
    return Groups(
        of_row=of_row,
        set_of_group=np.arange(size),
        sets=layout.sets(dropped),
        losses=pair_losses[leaders],
        scores=np.arange(size),
        stop=None,
        layout=layout,
        membership=Listed.from_pairs(
            size, data.rows, np.arange(data.rows, dtype=np.int32), slots, members
        ),
        pair_losses=pair_losses,
        doubt=doubt,
    )
