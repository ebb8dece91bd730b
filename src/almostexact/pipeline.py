"""Join the stages: from the data and the options to a study, on any back end."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from almostexact.backends.engine import Engine
from almostexact.backends.memory import only_part
from almostexact.backends.opening import choose_engine, not_offered, open_data, open_holdout
from almostexact.backends.partitioned import Partitioned
from almostexact.diagnostics.balance import balances
from almostexact.encoding import holdout as holdouts
from almostexact.encoding.data import EncodedData, Observations
from almostexact.encoding.encode import Encoded, encode
from almostexact.errors import InputError, count, option
from almostexact.importance.importance import Importance
from almostexact.inference.design import Design
from almostexact.inference.estimation import Estimation
from almostexact.inference.modelled import Modelled
from almostexact.inference.outcome import Outcome
from almostexact.inference.weights import ARMS
from almostexact.matching.matches import Matches
from almostexact.matching.methods import matcher_for
from almostexact.matching.methods.base import Matcher
from almostexact.matching.rules import Rules
from almostexact.matching.sharded_search import match_in_shards
from almostexact.models.strata import Strata
from almostexact.options import EngineOptions, Options
from almostexact.options.combinations import check_combinations
from almostexact.reading.frames import is_path
from almostexact.reading.read_options import ReadOptions
from almostexact.reporting.notices import notices
from almostexact.reporting.summary import summary_of
from almostexact.runtime.arrays import Bools
from almostexact.study import Study

IMPUTATIONS = 5
MOST_TRAINING = 500_000  # rows of each arm that an engine brings together to learn the loss from


def input_files(*sources: Any) -> tuple[Path, ...]:
    return tuple(Path(source).expanduser().resolve() for source in sources if is_path(source))


def run_study(
    data: Any, holdout: Any, options: Options, reading: ReadOptions, place: EngineOptions
) -> Study:
    check_combinations(options)
    matcher, engine = matcher_for(options), choose_engine(data, place)
    wants_holdout = options.holdout == "table" and options.fixed is None
    if engine != "memory":
        _check_sharded(engine, matcher)
    if not is_path(data) and not (wants_holdout and is_path(holdout)):
        _refuse_reading(engine, reading)

    with ExitStack() as on_failure:
        backend = open_data(data, engine, place.memory_limit, options, reading)
        on_failure.callback(backend.close)
        encoded, separate = encode(backend, matcher.encoding), None
        matcher.check_covariates(encoded.encoder.covariates)
        if wants_holdout:
            own = open_holdout(holdout, backend, place.memory_limit, reading)
            on_failure.callback(own.close)
            plain = replace(options, id=None, cluster=None)
            separate = encode(own, plain, encoded.encoder.covariates)
            _check_holdout(separate)
        design, learned_on = _design(encoded, separate, matcher)
        estimation = _estimation(encoded, design)
        said = notices(design, separate, learned_on)
        study = Study(
            options,
            reading,
            engine,
            (design, estimation),
            learned_on,
            said,
            input_files(data, holdout),
        )
        if isinstance(backend, Engine):  # so that these outlast the engine's session
            balances(study, list(ARMS))
            summary_of(study)
        on_failure.pop_all()
    return study


def _refuse_reading(engine: str, reading: ReadOptions) -> None:
    reason = "says how to read a file, but the data is a table"
    for name, value in reading.given().items():
        if engine != "memory":
            raise not_offered(engine, name, value, f"it {reason}")
        raise InputError(f"{option(name)} {reason}. Leave it out.")


def _check_sharded(engine: str, matcher: Matcher) -> None:
    options = matcher.options
    matcher.check_sharded(engine)
    if options.holdout == "crossfit":
        raise not_offered(
            engine,
            "holdout",
            "crossfit",
            "it matches once, and on large data a holdout costs little",
        )
    if options.missing == "impute":
        raise not_offered(engine, "missing", "impute", "imputing needs the rows in memory")
    if engine == "spark" and options.threads is not None:
        raise not_offered(engine, "threads", options.threads, "the cluster decides on its cores")


def _check_holdout(separate: Encoded) -> None:
    for arm, noun in ((1, "treated unit"), (0, "control")):
        if (rows := int(separate.counts.included[arm])) < 2:
            raise InputError(
                f"The holdout has only {count(rows, noun)}, too few to learn from. Give a larger "
                f"one, or a share such as {option('holdout', 0.25)}."
            )


def _design(encoded: Encoded, separate: Encoded | None, matcher: Matcher) -> tuple[Design, int]:
    """The design, and the number of rows that its first loss was learned on."""
    options, backend = matcher.options, encoded.backend
    ranks = holdouts.holdouts(encoded.counts.included, options)
    completed, strata = _completed(encoded), None
    if options.propensity is not None:
        strata = Strata.fit(encoded, completed[0])
        encoded, completed = strata.added(encoded, completed)
        separate = separate and strata.added(separate, [separate.rows.map(attrgetter("data"))])[0]
        matcher = type(matcher)(replace(options, exact=(*options.exact, strata.covariate.name)))
    importances, learned_on = zip(
        *(_learn(encoded, separate, own, matcher) for own in ranks), strict=True
    )
    held = [holdouts.at_ranks(encoded, own) for own in ranks]
    rows, sharded = encoded.rows, None
    stops: Sequence[str | None] = [None]
    if isinstance(backend, Engine):
        rules = Rules.of(matcher.options, importances[0])
        sharded = match_in_shards(encoded, held[0], importances[0], rules)
        rows, runs = sharded.rows, [[sharded.matches]]
    else:
        seconds = math.inf if options.max_seconds is None else options.max_seconds
        seconds /= len(ranks) * len(completed)
        runs = [
            [
                data.map(_match, own, matcher, importance, seconds)
                for own, importance in zip(held, importances, strict=True)
            ]
            for data in completed
        ]
        stops = [only_part(run).groups.stop for own in runs for run in own]
    design = Design(
        options,
        backend,
        encoded.encoder,
        encoded.counts,
        rows,
        runs,
        importances,
        stops,
        sharded,
        strata,
    )
    if options.cluster is not None:
        design.clusters(options.cluster)
    return design, learned_on[0]


def _learn(
    encoded: Encoded, separate: Encoded | None, held: holdouts.Ranks, matcher: Matcher
) -> tuple[Importance, int]:
    """The importance, and the number of rows that it was learned on."""
    options, source = matcher.options, separate or encoded
    ranks: holdouts.Ranks | None = held
    notice = None
    if options.fixed is not None:
        covariates = encoded.encoder.covariates
        codes, treated = np.zeros((len(covariates), 0), np.uint8), np.zeros(0, bool)
        return matcher.learn(Observations(covariates, codes, treated, None)), 0
    if options.holdout in ("table", "none"):
        ranks = None
        if isinstance(encoded.backend, Engine) and source.counts.included.max() > MOST_TRAINING:
            ranks = holdouts.some_ranks(source.counts.included, MOST_TRAINING, options.seed)
            notice = f"Importance was learned on at most {MOST_TRAINING:,} random rows of each arm."
    training = Observations.stack(
        source.backend.parts(holdouts.observations(source, ranks), "Choosing the holdout")
    )
    importance = matcher.learn(training)
    if notice:
        importance = replace(importance, notices=(*importance.notices, notice))
    return importance, training.rows


def _completed(encoded: Encoded) -> list[Partitioned[EncodedData]]:
    options, data = encoded.encoder.options, encoded.rows.map(attrgetter("data"))
    if options.missing != "impute" or not any(c.has_missing for c in encoded.encoder.covariates):
        return [data]
    from almostexact.encoding.imputation import impute

    times = options.imputations or IMPUTATIONS
    imputed = data.map(impute, encoded.outcome, times, options.seed)
    return [imputed.map(itemgetter(k)) for k in range(times)]


def _match(
    data: EncodedData, held: Bools, matcher: Matcher, importance: Importance, seconds: float
) -> Matches:
    rules = Rules.of(matcher.options, importance, seconds)
    return Matches(data, held, matcher.find_groups(data, ~held, importance, rules))


def _estimation(encoded: Encoded, design: Design) -> Estimation | None:
    if design.options.outcome is None:
        return None
    values: Partitioned[Any] = encoded.outcome if design.sharded is None else design.sharded.outcome
    outcome = Outcome.of(design.options.outcome, design.backend, design.rows, values)
    modelled = None if design.options.linear else Modelled.of(design, outcome)
    estimation = Estimation(design, outcome, modelled)
    # The CATEs are part of the match. An engine finds them with the effects.
    if design.sharded is None:
        _ = estimation.outcome_moments
    return estimation
