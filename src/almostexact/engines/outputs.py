"""The last stages: sums for the driver, and row-level tables that never reach it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from almostexact.engines.estimate import Setting, complete
from almostexact.engines.post import DRIVER, Inbox, Letter, Letters
from almostexact.estimation.census import Census
from almostexact.estimation.shown import Shown
from almostexact.estimation.tabulate import (
    STATUSES,
    floats,
    group_codes,
    group_figures,
    group_table,
    with_id,
)
from almostexact.estimation.weighting import ARMS
from almostexact.reading.table import make_room
from almostexact.runtime.arrays import Ints

SAMPLED_GROUPS = 2_000
SAMPLED_CATES = 20_000


@dataclass(frozen=True)
class Finishing:
    setting: Setting
    starts: Ints  # of the chunks
    groups: int
    treated: int
    seed: int


def finish(finishing: Finishing, shard: int, inbox: Inbox) -> Letters:
    analysis = complete(finishing.setting, inbox)
    totals = inbox.one("totals")
    positions = inbox.one("rows").positions
    run, sample = analysis.weighting.runs[0], analysis.sample
    shown, generator = Shown.of([run]), np.random.default_rng([finishing.seed, shard])
    yield Letter("census", DRIVER, Census.of(sample, shown, analysis.screened))
    if sample.outcome is not None:
        sums = {
            (e, adjust): analysis.estimator(e, adjust).sums
            for e in ARMS
            for adjust in (False, True)
        }
        yield Letter("effects", DRIVER, sums)
        cates = run.cates[run.groups.of_row[run.matched & sample.treated]]
        yield Letter(
            "cates", DRIVER, cates[generator.random(len(cates)) * finishing.treated < SAMPLED_CATES]
        )

    dropped = shown.dropped()
    codes = group_codes(sample, shown)
    numbered = group_figures(shown).insert_column(0, pl.Series("group", totals.numbers, pl.Int64))
    figures = numbered.with_columns(
        n_main=totals.owners, se=floats("se", run.cate_errors(totals.squares))
    )
    groups = group_table(
        sample.covariates, codes[:, totals.first], figures.filter(totals.first), any_case=True
    )
    yield Letter("groups", shard, groups)
    yield Letter(
        "some_groups",
        DRIVER,
        groups.filter(generator.random(len(groups)) * finishing.groups < SAMPLED_GROUPS),
    )

    index = pl.Series(run.groups.of_row).replace(-1, None)
    units = pl.DataFrame(
        [
            pl.Series("row", positions),
            pl.Series("status", shown.statuses),
            *(column.gather(index) for column in numbered),
            *(
                pl.Series(f"weight_{estimand}", analysis.weighting.weights(estimand))
                for estimand in ARMS
            ),
        ]
    )
    kept = shown.by_row(np.packbits(~dropped, axis=1), 0)
    # A shard's rows are in the source's order.
    ends = np.searchsorted(positions, [*finishing.starts, np.iinfo(np.int64).max])
    for chunk in np.flatnonzero(np.diff(ends)).tolist():
        own = slice(ends[chunk], ends[chunk + 1])
        yield Letter("matches", chunk, (units[own], kept[own]))


def assemble(names: Sequence[str], starts: Ints, chunk: int, inbox: Inbox) -> Letters:
    """Put a chunk's units back in their order, excluded ones too."""
    arms, ids = inbox.one("plain")
    parts, size = inbox.all("matches"), len(arms)
    matches = pl.concat([blank_matches(), *(frame for frame, _ in parts)])
    place = np.full(size, -1)
    place[matches["row"].to_numpy() - starts[chunk]] = np.arange(matches.height)
    index = pl.Series(place).replace(-1, None)
    ordered = pl.DataFrame([column.gather(index) for column in matches.drop("row")])
    yield Letter("units", chunk, unit_table(starts[chunk], arms, ids, ordered))
    packed = np.concatenate(
        [*(kept for _, kept in parts), np.zeros((1, (len(names) + 7) // 8), np.uint8)]
    )
    bits = np.unpackbits(np.ascontiguousarray(packed[place].T), axis=0).view(bool)
    yield Letter("matched_on", chunk, matched_on_table(names, starts[chunk], bits))


def blank_matches() -> pl.DataFrame:
    whole, real = pl.Int64, pl.Float64
    schema = {
        "row": whole,
        "status": pl.UInt8,
        "group": whole,
        "loss": real,
        "cate": real,
        "n_treated": whole,
        "n_control": whole,
    }
    return pl.DataFrame(schema=schema | {f"weight_{estimand}": real for estimand in ARMS})


def unit_table(
    start: int, arms: pl.Series, ids: pl.Series | None, matches: pl.DataFrame
) -> pl.DataFrame:
    status = pl.Series("status", STATUSES).gather(matches["status"].fill_null(3))
    rest = matches.drop("status").with_columns(pl.col("^weight_.*$").fill_null(0.0))
    return with_id(
        [pl.Series("row", start + np.arange(len(arms))), arms, status, *rest], ids, any_case=True
    )


def matched_on_table(names: Sequence[str], start: int, bits: np.ndarray) -> pl.DataFrame:
    """An engine's tables have no order of their own, so this one starts with `row`."""
    renamed = make_room(names, ["row"], any_case=True)
    columns = [pl.Series(renamed.get(name, name), bits[j]) for j, name in enumerate(names)]
    return pl.DataFrame([pl.Series("row", start + np.arange(bits.shape[1])), *columns])
