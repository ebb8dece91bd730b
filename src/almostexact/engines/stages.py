"""The whole sharded run, stage after stage."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from almostexact.engines import estimate, exchange, outputs, planning, search
from almostexact.engines.chunks import Encoding, encode_chunks, held_ranks, some_ranks
from almostexact.engines.post import Inbox, Letters, Post, Route, Source
from almostexact.engines.search import Plan
from almostexact.engines.survey import Survey, survey
from almostexact.errors import InputError, count, option
from almostexact.estimation.balance import balance_table
from almostexact.estimation.census import Census
from almostexact.estimation.features import Tally, penalty
from almostexact.estimation.regression import fit_arms
from almostexact.estimation.sums import EffectSums
from almostexact.options import Options
from almostexact.runtime.adding import total

MOST_TEACHING = 500_000  # rows of each arm that one task learns the loss from
_PROBED = 200_000
_MOST_SHARD_ROWS = 1_500_000


@dataclass(frozen=True)
class Outcome:
    """What the driver ends up with."""

    survey: Survey
    encoding: Encoding
    plan: Plan
    census: Census
    tally: Tally
    effects: dict[tuple[str, bool], EffectSums]
    balances: dict[str, pl.DataFrame]
    cates: np.ndarray  # a sample, of the treated
    some_groups: pl.DataFrame
    learned_on: int
    notices: list[str]
    tables: dict[str, Any]


def shard_rows(post: Post, found: Survey, rows: int) -> int:
    binned = sum(covariate.cuts is not None for covariate in found.covariates)
    bytes_per_row = 800 + 12 * len(found.covariates) + 60 * binned
    return max(min(post.memory // bytes_per_row, _MOST_SHARD_ROWS, -(-rows // post.workers)), 1)


def run(post: Post, source: Source, holdout: Source | None, options: Options) -> Outcome:
    found = survey(post, source, options)
    encoding = encode_chunks(post, source, options, found)
    plan, selection, tally, learned_on, notices = _plan(post, found, encoding, holdout, options)
    dealt = post.each(
        encoding.route, partial(planning.deal, plan, selection), "Dealing rows to shards"
    )
    post.discard(encoding.route.bag)
    stages = _Stages(post, plan.shards.count, {"parts": Route(dealt, "parts")})

    stages.run(
        partial(search.search_locally, plan),
        "parts",
        "Matching within shards",
        kept="rows profiles found",
        sent="queries",
    )
    stages.run(
        partial(search.answer_queries, plan),
        "profiles queries",
        "Matching across shards",
        sent="answers",
    )
    stages.run(
        partial(search.form_groups, plan),
        "profiles found answers",
        "Grouping",
        kept="grouped",
        sent="visitors",
    )
    offsets = np.cumsum([0, *stages.results("size")])
    stages.run(
        partial(exchange.host_visitors, offsets, encoding.origin),
        "rows grouped visitors",
        "Summing across shards",
        kept="hosted",
        sent="sums",
    )
    stages.run(
        partial(exchange.total_groups, offsets, encoding.origin),
        "rows grouped sums",
        "Summing groups",
        kept="totals lent",
        sent="loans",
    )
    groups = sum(stages.results("groups"))

    setting, state = estimate.Setting(plan, tally, encoding.origin), "rows grouped totals"
    stages.run(
        partial(estimate.weigh, setting), f"{state} lent hosted loans", "Weighting", kept="reuse"
    )
    balances = {e: balance_table(sums, e) for e, sums in total(stages.results("balance")).items()}
    if options.outcome is not None:
        arms, imbalances = total(stages.results("regression"))
        setting = replace(
            setting, fits=fit_arms(penalty(found.covariates, tally), arms), imbalances=imbalances
        )
        stages.run(
            partial(estimate.sum_residuals, setting),
            f"{state} reuse hosted",
            "Adjusting",
            sent="residuals",
        )
        setting, state = (
            replace(setting, square_grams=total(stages.results("square_grams"))),
            f"{state} residuals",
        )

    starts = np.array([place.start for place in encoding.places.values()])
    finishing = outputs.Finishing(setting, starts, groups, int(encoding.included[1]), options.seed)
    stages.run(
        partial(outputs.finish, finishing),
        f"{state} reuse",
        "Estimating",
        kept="groups",
        sent="matches",
    )
    some_groups = pl.concat(stages.results("some_groups"))
    tables = {"groups": post.publish(stages.routes["groups"], some_groups.clear())}
    tables |= _unit_tables(
        post, source, options, found, starts, [Route(dealt, "plain"), stages.routes["matches"]]
    )
    census = replace(total(stages.results("census")), groups=groups)
    effects = total(stages.results("effects")) if options.outcome is not None else {}
    cates = np.concatenate([np.zeros(0), *stages.results("cates")])
    return Outcome(
        found,
        encoding,
        plan,
        census,
        tally,
        effects,
        balances,
        cates,
        some_groups,
        learned_on,
        notices,
        tables,
    )


class _Stages:
    """Runs stages over the shards, and remembers where each channel's letters are."""

    def __init__(self, post: Post, shards: int, routes: dict[str, Route]) -> None:
        self._post, self._shards, self.routes = post, shards, routes
        self._last: Any = None

    def run(
        self,
        work: Callable[[int, Inbox], Letters],
        reads: str,
        task: str,
        kept: str = "",
        sent: str = "",
    ) -> None:
        """The stage `reads` channels, and writes some that are `kept` in its shard or `sent` on."""
        self._last = self._post.step(
            self._shards, [self.routes[name] for name in reads.split()], work, task
        )
        self.routes |= {
            name: Route(self._last, name, name in kept.split()) for name in f"{kept} {sent}".split()
        }

    def results(self, channel: str) -> list[Any]:
        return [content for _, content in self._post.results(self._last, channel)]


def _plan(
    post: Post, found: Survey, encoding: Encoding, holdout: Source | None, options: Options
) -> tuple[Plan, planning.Selection, Tally, int, list[str]]:
    included, held = encoding.included, held_ranks(encoding.included, options)
    in_sample = options.fixed is None and options.holdout == "none"
    teaching = some_ranks(included, MOST_TEACHING, options.seed) if in_sample else held
    probing = some_ranks(
        included, np.ceil(included * min(_PROBED / included.sum(), 1)).astype(int), options.seed
    )
    selection = planning.Selection(found.covariates, encoding.places, held, teaching, probing)
    selected = lessons = post.each(
        encoding.route, partial(planning.select_rows, selection), "Choosing the holdout"
    )
    taught, offered, notices = found, included if in_sample else np.zeros(2), []
    if holdout is not None:
        taught = survey(post, holdout, replace(options, id=None), found.covariates)
        theirs = encode_chunks(post, holdout, replace(options, id=None), taught)
        if theirs.included.min() < 2:
            raise InputError(
                "The holdout has too few units in one arm to learn from. Give a larger one, or a "
                f"share such as {option('holdout', 0.25)}."
            )
        offered, teaching = (
            theirs.included,
            some_ranks(theirs.included, MOST_TEACHING, options.seed),
        )
        chosen = planning.Selection(
            taught.covariates, theirs.places, held, teaching, (held[0], held[1])
        )
        lessons = post.each(
            theirs.route, partial(planning.select_rows, chosen), "Reading the holdout"
        )
        notices += [
            f"Holdout: {count(n, 'row')} with {why} not used." for why, n in theirs.excluded.items()
        ]
    if offered.max() > MOST_TEACHING:
        notices.append(
            f"Importance was learned on at most {MOST_TEACHING:,} random rows of each arm."
        )
    share = shard_rows(post, found, int(included.sum())) / included.sum()
    work = partial(planning.make_plan, options, found.covariates, taught.covariates, share)
    planned = post.step(
        1, [Route(lessons, "teaching"), Route(selected, "probing")], work, "Learning importance"
    )
    plan, counted = (
        post.results(planned, "plan")[0][1],
        total([own for _, own in post.results(selected, "tally")]),
    )
    return (
        plan,
        selection,
        counted.without(plan.importance.screened),
        sum(map(len, teaching)),
        notices,
    )


def _unit_tables(
    post: Post,
    source: Source,
    options: Options,
    found: Survey,
    starts: np.ndarray,
    routes: list[Route],
) -> dict[str, Any]:
    names = [covariate.name for covariate in found.covariates]
    assembled = post.step(
        len(starts), routes, partial(outputs.assemble, names, starts), "Writing units"
    )
    ids = None if options.id is None else source.blank.frame[options.id]
    blanks = {
        "units": outputs.unit_table(
            0, pl.Series("treated", [], pl.Boolean), ids, outputs.blank_matches().drop("row")
        ),
        "matched_on": outputs.matched_on_table(names, 0, np.zeros((len(names), 0), bool)),
    }
    return {
        name: post.publish(Route(assembled, name, stays=True), blank)
        for name, blank in blanks.items()
    }
