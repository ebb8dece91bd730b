"""The stages that sum over groups whose members lie in several shards.

A shard hosts other shards' groups as visitors. It sends back its own members' sums, and later
lends those members the weights that the groups' owners give them.
"""

from dataclasses import dataclass

import numpy as np

from almostexact.engines.chunks import Rows
from almostexact.engines.post import DRIVER, Inbox, Letter, Letters
from almostexact.engines.search import Grouped
from almostexact.matching.membership import Agreement
from almostexact.matching.packing import distinct
from almostexact.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Hosted:
    members: Agreement
    spans: dict[int, slice]  # each sender's groups

    def report(self, channel: str, *tables: np.ndarray) -> Letters:
        for sender, span in self.spans.items():
            yield Letter(channel, sender, [table[span] for table in tables])


@dataclass(frozen=True)
class Totals:
    """Each of a shard's groups as a whole, over all shards."""

    counts: Floats  # groups by arms
    means: Floats  # of the outcome less its origin
    squares: Floats  # the mean of its square
    numbers: Ints  # the same for every shard's copy of a group
    owners: Ints
    first: np.ndarray  # whether this shard's copy is the one that is listed


def own_units(grouped: Grouped, treated: np.ndarray) -> Floats:
    """The shard's units whose main group each group is: groups by arms."""
    matched = grouped.groups.of_row >= 0
    slots = 2 * grouped.groups.of_row[matched].astype(np.int64) + treated[matched]
    return np.bincount(slots, minlength=2 * grouped.groups.size).reshape(-1, 2).astype(float)


def centred(outcome: Floats | None, rows: int, origin: float) -> Floats:
    return np.zeros(rows) if outcome is None else outcome - origin


def _outcome_sums(members: Agreement, rows: Rows, origin: float) -> list[Floats]:
    outcome = centred(rows.outcome, len(rows.treated), origin)
    return [members.gather(values) for values in (None, outcome, outcome * outcome)]


def host_visitors(offsets: Ints, origin: float, shard: int, inbox: Inbox) -> Letters:
    if not inbox.has("visitors"):
        return
    grouped = inbox.one("grouped")
    rows = inbox.one("rows")
    visitors = list(inbox.senders("visitors"))
    values, kept = (np.concatenate([own[k] for _, own in visitors], axis=1) for k in (0, 1))
    ends = np.cumsum([0, *(own[0].shape[1] for _, own in visitors)])
    spans = {sender: slice(ends[k], ends[k + 1]) for k, (sender, _) in enumerate(visitors)}
    hosted = Hosted(Agreement(grouped.profiles, values, kept), spans)

    # The shard's own groups come first, so a visitor with a low number is one of them.
    size, ours = grouped.groups.size, np.concatenate([grouped.members.values, grouped.members.kept])
    twin = np.minimum(
        distinct(np.concatenate([ours, np.concatenate([values, kept])], axis=1))[0][size:], size
    )
    numbers = np.where(twin < size, offsets[shard] + twin, offsets[-1])
    owners = np.append(own_units(grouped, rows.treated).sum(axis=1), 0)[twin]
    yield from hosted.report("sums", *_outcome_sums(hosted.members, rows, origin), numbers, owners)
    yield Letter("hosted", shard, hosted)


def add_reports(grouped: Grouped, inbox: Inbox, channel: str, *tables: Floats) -> None:
    """Add other shards' sums to this one's."""
    for sender, theirs in inbox.senders(channel):
        for table, part in zip(tables, theirs, strict=False):
            table[grouped.sent[sender]] += part


def total_groups(offsets: Ints, origin: float, shard: int, inbox: Inbox) -> Letters:
    grouped, rows = inbox.one("grouped"), inbox.one("rows")
    counts, sums, squares = _outcome_sums(grouped.members, rows, origin)
    add_reports(grouped, inbox, "sums", counts, sums, squares)
    own, mine = own_units(grouped, rows.treated), offsets[shard] + np.arange(grouped.groups.size)
    numbers, owners = mine.copy(), own.sum(axis=1)
    for sender, (*_, their_numbers, their_owners) in inbox.senders("sums"):
        chosen = grouped.sent[sender]
        numbers[chosen] = np.minimum(numbers[chosen], their_numbers)
        owners[chosen] = owners[chosen] + their_owners
    totals = Totals(
        counts, sums / counts, squares / counts, numbers, owners.astype(np.int64), numbers == mine
    )
    loans = [own[:, ::-1] / counts**power for power in (1, 2)]
    for other, chosen in grouped.sent.items():
        yield Letter("loans", other, [loan[chosen] for loan in loans])
    yield Letter("totals", shard, totals)
    yield Letter("lent", shard, [grouped.members.scatter(loan) for loan in loans])
    yield Letter("listed", DRIVER, int(totals.first.sum()))


def reuse_of(inbox: Inbox) -> tuple[Floats, Floats]:
    """Each row's weight as a donor, and the sum of the squares of its parts."""
    reuse, squares = inbox.one("lent")
    if inbox.has("loans"):
        members, loans = inbox.one("hosted").members, inbox.all("loans")
        for k, total in enumerate((reuse, squares)):
            total += members.scatter(np.concatenate([loan[k] for loan in loans]))
    return reuse, squares
