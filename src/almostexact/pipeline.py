"""Join the stages: from the data and the options to a study, on any back end."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from almostexact.backends.backend import Backend
from almostexact.backends.engine import Engine
from almostexact.backends.memory import only_part
from almostexact.backends.opening import choose_engine, not_offered, open_data, open_holdout
from almostexact.backends.partitioned import Partitioned
from almostexact.comparisons import Comparisons
from almostexact.diagnostics.balance import balances
from almostexact.encoding import holdout as holdouts
from almostexact.encoding.arms import other_arms, shown
from almostexact.encoding.by_scanning import distinct_table, treatment_counts
from almostexact.encoding.data import EncodedData, Observations
from almostexact.encoding.encode import Encoded, encode
from almostexact.encoding.encoder import REASONS
from almostexact.errors import InputError, count, option
from almostexact.importance.importance import Importance
from almostexact.importance.several import from_outcomes, learned_outcomes
from almostexact.inference.design import Design
from almostexact.inference.measured import Measured
from almostexact.inference.weights import ARMS
from almostexact.matching.calipers import read_calipers
from almostexact.matching.matches import Matches
from almostexact.matching.methods import matcher_for
from almostexact.matching.methods.base import Matcher
from almostexact.matching.rules import Calipers, Rules
from almostexact.matching.sharded_search import match_in_shards
from almostexact.models.strata import Strata
from almostexact.options import DEFAULT_IMPUTATIONS, EngineOptions, Options, with_whole_name
from almostexact.options.combinations import check_combinations
from almostexact.reading.frames import is_path
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.stamps import Stamp, stamps
from almostexact.reporting.notices import notices
from almostexact.reporting.overview import overview_of
from almostexact.reporting.summary import summary_of
from almostexact.runtime.arrays import Bools
from almostexact.study import Source, Study

MOST_TRAINING = 500_000  # rows of each arm that an engine brings together to learn the loss from


def input_files(*sources: Any) -> tuple[Path, ...]:
    return tuple(Path(source).expanduser().resolve() for source in sources if is_path(source))


def run_study(
    data: Any, holdout: Any, options: Options, reading: ReadOptions, place: EngineOptions
) -> Study | Comparisons:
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
        options = with_whole_name(options, backend.table.frame.columns)

        @cache
        def separate() -> Backend | None:
            if not wants_holdout:
                return None
            own = open_holdout(holdout, backend, place.memory_limit, reading)
            on_failure.callback(own.close)
            return own

        read = {"data": data, "holdout": holdout if wants_holdout else None}
        files = [
            own for role in read if is_path(read[role]) for own in stamps(role, read[role], reading)
        ]
        one = partial(_two_arms, backend, separate, reading, input_files(data, holdout), files)
        arms = _other_arms(backend, options)
        found = one(options) if arms is None else _several_arms(one, options, arms)
        on_failure.pop_all()
    return found


def _two_arms(
    backend: Backend,
    holdout: Callable[[], Backend | None],
    reading: ReadOptions,
    inputs: tuple[Path, ...],
    files: Sequence[Stamp],
    options: Options,
) -> Study:
    matcher = matcher_for(options)
    encoded, separate = encode(backend, matcher.encoding), None
    matcher.check_covariates(encoded.encoder.covariates)
    if (own := holdout()) is not None:
        plain = replace(options, id=None, cluster=None, survey_weights=None, survey_strata=None)
        separate = encode(own, plain, encoded.encoder.covariates)
        _check_holdout(separate)
    design, learned_on = _design(encoded, separate, matcher)
    rows = Measured(design, encoded.measures if design.sharded is None else design.sharded.measures)
    said = notices(rows, separate, learned_on)
    source = _source(encoded, files)
    study = Study(options, reading, backend.name, rows, learned_on, said, inputs, source=source)
    if isinstance(backend, Engine):  # so that these outlast the engine's session
        balances(study, list(ARMS))
        summary_of(study)
    elif options.outcome is not None:  # the CATEs are part of the match
        _ = study.estimation().outcome_moments
    return study


def _source(encoded: Encoded, files: Sequence[Stamp]) -> Source:
    table, counts, names = encoded.backend.table, encoded.counts.by_reason, encoded.encoder.names
    assert counts is not None
    return Source(
        {name: table.variable_labels[name] for name in names if name in table.variable_labels},
        {name: table.value_labels[name] for name in names if name in table.value_labels},
        {reason: own.tolist() for reason, own in zip(REASONS, counts, strict=True) if own.any()},
        files,
    )


def _other_arms(backend: Backend, options: Options) -> pl.Series | None:
    """None unless there are several to compare with the control."""
    if options.control is None or options.treated is not None:
        return None
    name, counts = options.treatment, treatment_counts(backend, options.treatment)
    arms = other_arms(distinct_table(backend.table, name, counts), name, options.control)
    return arms if len(arms) > 1 else None


def _several_arms(
    run: Callable[[Options], Study], options: Options, arms: pl.Series
) -> Comparisons:
    studies = []
    for value in arms:
        label = value if isinstance(value, str | int | float) else shown(value)
        try:
            studies.append(run(replace(options, treated=label)))
        except InputError as error:
            raise InputError(
                f"In comparing {options.treatment} = {shown(value)}: {error}"
            ) from None
    found = Comparisons.of(options, arms, studies)
    if found.engine != "memory":
        overview_of(found)
    return found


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
        calipers = read_calipers(encoded)
        runs = [
            [
                data.map(_match, own, matcher, importance, seconds, calipers)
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
    design.sampling_units(None)  # which checks them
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
    training, measures = holdouts.observations(source, ranks)
    outcomes = learned_outcomes(measures, training.treated, options)
    importance = from_outcomes(matcher.learn, training, outcomes)
    if notice:
        importance = replace(importance, notices=(*importance.notices, notice))
    return importance, training.rows


def _completed(encoded: Encoded) -> list[Partitioned[EncodedData]]:
    options, data = encoded.encoder.options, encoded.rows.map(attrgetter("data"))
    if options.missing != "impute" or not any(c.has_missing for c in encoded.encoder.covariates):
        return [data]
    from almostexact.encoding.imputation import impute

    times = options.imputations or DEFAULT_IMPUTATIONS
    measures, treated = only_part(encoded.measures), only_part(data).treated
    events = [measures[name] for name in options.events.values()]
    outcomes = [*learned_outcomes(measures, treated, options).values(), *events]
    imputed = data.map(impute, outcomes, times, options.seed)
    return [imputed.map(itemgetter(k)) for k in range(times)]


def _match(
    data: EncodedData,
    held: Bools,
    matcher: Matcher,
    importance: Importance,
    seconds: float,
    calipers: Calipers,
) -> Matches:
    rules = replace(Rules.of(matcher.options, importance, seconds), calipers=calipers)
    return Matches(data, held, matcher.find_groups(data, ~held, importance, rules))
