"""The whole sharded run, stage after stage."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from almostexact.diagnostics.evidence import Evidence
from almostexact.encoding.holdout import some_ranks
from almostexact.engines import checking, estimate, exchange, outputs, planning, search
from almostexact.engines.chunks import Encoding, encode_chunks, held_ranks
from almostexact.engines.post import Letters, Post, Route, Source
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
    evidence: Evidence
    plan: Plan
    census: Census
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


# For each stage: the channels that it reads, those it writes for its own shard, and those it sends.
_STAGES = {
    "Matching within shards": ("parts", "rows profiles found", "queries"),
    "Matching across shards": ("profiles queries", "", "answers"),
    "Grouping": ("profiles found answers", "grouped", "visitors"),
    "Summing across shards": ("rows grouped visitors", "hosted", "sums"),
    "Summing groups": ("rows grouped sums", "totals lent", "loans"),
    "Weighting": ("rows grouped totals lent hosted loans", "reuse", ""),
    "Adjusting": ("rows grouped totals reuse hosted", "", "residuals"),
    "Estimating": ("rows grouped totals reuse residuals", "groups", "matches"),
}


class _Stages:
    """Runs the stages over the shards in turn, and frees letters after their last reader."""

    def __init__(self, post: Post, shards: int, parts: Route) -> None:
        self._post, self._shards, self.routes = post, shards, {"parts": parts}
        self._last: Any = None

    def run(self, task: str, work: Callable[..., Letters], *known: Any) -> None:
        reads, kept, sent = map(str.split, _STAGES[task])
        reads = [name for name in reads if name in self.routes]  # without an outcome, none adjust
        routes = [self.routes[name] for name in reads]
        self._last = self._post.step(self._shards, routes, partial(work, *known), task)
        self.routes |= {name: Route(self._last, name, name in kept) for name in (*kept, *sent)}
        later = list(_STAGES.values())[list(_STAGES).index(task) + 1 :]
        for name in set(reads).difference(*(channels[0].split() for channels in later)):
            self._post.discard(self.routes[name])

    def results(self, channel: str) -> list[Any]:
        """Of the last stage."""
        return [content for _, content in self._post.results(self._last, channel)]


def run(post: Post, source: Source, holdout: Source | None, options: Options) -> Outcome:
    found = survey(post, source, options)
    encoding = encode_chunks(post, source, options, found)
    evidence = checking.gather(post, source, options, found, encoding)
    plan, selection, tally, learned_on, notices = _plan(post, found, encoding, holdout, options)
    dealt = post.each(
        encoding.route, partial(planning.deal, plan, selection), "Dealing rows to shards"
    )
    post.discard(encoding.route)
    stages = _Stages(post, plan.shards.count, Route(dealt, "parts"))

    stages.run("Matching within shards", search.search_locally, plan)
    stages.run("Matching across shards", search.answer_queries, plan)
    stages.run("Grouping", search.form_groups, plan)
    offsets = np.cumsum([0, *stages.results("size")])
    stages.run("Summing across shards", exchange.host_visitors, offsets, encoding.origin)
    stages.run("Summing groups", exchange.total_groups, offsets, encoding.origin)
    groups = sum(stages.results("listed"))

    setting = estimate.Setting(plan, tally, encoding.origin)
    stages.run("Weighting", estimate.weigh, setting)
    balances = {e: balance_table(sums, e) for e, sums in total(stages.results("balance")).items()}
    if options.outcome is not None:
        arms, imbalances = total(stages.results("regression"))
        fits = fit_arms(penalty(found.covariates, tally), arms)
        setting = replace(setting, fits=fits, imbalances=imbalances)
        stages.run("Adjusting", estimate.sum_residuals, setting)
        setting = replace(setting, square_grams=total(stages.results("square_grams")))

    starts = np.array([place.start for place in encoding.places.values()])
    finishing = outputs.Finishing(setting, starts, groups, int(encoding.included[1]), options.seed)
    stages.run("Estimating", outputs.finish, finishing)
    some_groups = pl.concat(stages.results("some_groups"))
    routes = [Route(dealt, "plain"), stages.routes["matches"]]
    tables = {"groups": post.publish(stages.routes["groups"], some_groups.clear())}
    return Outcome(
        survey=found,
        encoding=encoding,
        evidence=evidence,
        plan=plan,
        census=replace(total(stages.results("census")), groups=groups),
        effects=total(stages.results("effects") or [{}]),
        balances=balances,
        cates=np.concatenate([np.zeros(0), *stages.results("cates")]),
        some_groups=some_groups,
        learned_on=learned_on,
        notices=notices,
        tables=tables | _unit_tables(post, source, options, found, starts, routes),
    )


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
        offered = theirs.included
        teaching = some_ranks(theirs.included, MOST_TEACHING, options.seed)
        chosen = planning.Selection(taught.covariates, theirs.places, held, teaching, held)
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
    plan = post.results(planned, "plan")[0][1]
    counted = total([own for _, own in post.results(selected, "tally")])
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
