"""Join the stages: from a table and options to a study."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from almostexact.encoding import holdout as holdouts
from almostexact.encoding.encode import Encoded, encode, encode_holdout
from almostexact.encoding.sample import Sample
from almostexact.errors import InputError, count, option
from almostexact.estimation.analysis import Analysis
from almostexact.estimation.run import Run
from almostexact.estimation.study import Study, cluster_codes
from almostexact.estimation.weighting import Weighting
from almostexact.importance.learn import Importance, given_weights, learn
from almostexact.matching import stretched
from almostexact.matching.methods import Plan, find_groups
from almostexact.matching.rules import Rules
from almostexact.options import Options
from almostexact.reading.frames import is_path, read_table, with_index
from almostexact.reading.hints import Hints
from almostexact.reading.retyping import retyped, retyped_as_in, settled
from almostexact.reading.table import Table
from almostexact.reporting.notices import notices
from almostexact.runtime.arrays import Bools

FLAME_C = 0.01  # docs/benchmarks.md has the evidence
IMPUTATIONS = 5


@dataclass(frozen=True)
class _Rotation:
    """A holdout, and what was learned on it. All imputations share it."""

    held: Bools
    importance: Importance
    learned_on: int
    categorical: Importance | None = None  # for DAME's part of dame-malts


def read_inputs(
    data: Any, holdout: Any, options: Options, hints: Hints
) -> tuple[Table, Table | None]:
    """The data, and the separate holdout if one is used."""
    wanted = options.holdout == "table" and options.fixed is None
    for name in hints.given() if not is_path(data) and not (wanted and is_path(holdout)) else ():
        raise InputError(
            f"{option(name)} says how to read a file, but the data is a table. Leave it out."
        )
    table = read_table(data, hints).answering_to([*options.columns, *hints.text])
    table = settled(with_index(table, [options.id, options.cluster]), options.binned)
    for name in hints.text if table.file else ():
        table.labels(name, f"The column in {option('text')}")
    if not wanted:
        return table, None
    own = hints.for_another_file() if is_path(data) else hints
    separate = read_table(holdout, own, "the holdout").answering_to(table.frame.columns)
    return table, retyped(separate, retyped_as_in(separate, table))


def input_files(*sources: Any) -> tuple[Path, ...]:
    return tuple(Path(source).expanduser().resolve() for source in sources if is_path(source))


def conduct(
    table: Table, holdout: Table | None, options: Options, hints: Hints, inputs: tuple[Path, ...]
) -> Study:
    encoded = encode(table, options)
    if options.cluster is not None:
        cluster_codes(table, encoded, options.cluster)
    sample = encoded.sample
    if "malts" in options.method:
        stretched.check_for_malts(sample, options)
    separate = None if holdout is None else _separate_holdout(holdout, options, sample)
    rotations = [_rotation(sample, held, separate, options) for held in _holdouts(sample, options)]
    completed = _completed(sample, options)
    seconds = math.inf if options.max_seconds is None else options.max_seconds
    seconds /= len(rotations) * len(completed)
    analyses = tuple(
        Analysis(whole, Weighting.of_matched([_run(whole, r, options, seconds) for r in rotations]))
        for whole in completed
    )
    learned_on = rotations[0].learned_on
    said = notices(options, encoded, separate, analyses, learned_on)
    return Study(options, table, encoded, analyses, learned_on, said, hints, inputs)


def _separate_holdout(table: Table, options: Options, sample: Sample) -> Encoded:
    encoded = encode_holdout(table, options, sample)
    for arm, noun in ((True, "treated unit"), (False, "control")):
        if (rows := int(np.count_nonzero(encoded.sample.treated == arm))) < 2:
            raise InputError(
                f"The holdout has only {count(rows, noun)}, too few to learn from. Give a larger "
                f"one, or a share such as {option('holdout', 0.25)}."
            )
    return encoded


def _holdouts(sample: Sample, options: Options) -> list[Bools]:
    """The rows that each run holds out."""
    if options.fixed is None and isinstance(options.holdout, float):
        return [holdouts.split(sample.treated, options.holdout, options.seed)]
    if options.fixed is None and options.holdout == "crossfit":
        return holdouts.folds(sample.treated, options.seed)
    return [np.zeros(sample.rows, bool)]


def _completed(sample: Sample, options: Options) -> Sequence[Sample]:
    if options.missing != "impute" or not any(c.has_missing for c in sample.covariates):
        return [sample]
    from almostexact.encoding.imputation import impute

    return impute(sample, options.imputations or IMPUTATIONS, options.seed)


def _rotation(sample: Sample, held: Bools, separate: Encoded | None, options: Options) -> _Rotation:
    teaching = sample.take(np.flatnonzero(held)) if held.any() else sample
    teaching = teaching if separate is None else separate.sample
    rows = teaching.rows if options.fixed is None else 0
    if "malts" not in options.method:
        return _Rotation(held, _importance(teaching, options), rows)
    categorical = None
    if options.method == "dame-malts":
        categorical = _importance(
            teaching.select(stretched.categorical_covariates(sample)), options
        )
    return _Rotation(held, stretched.learn_distance(teaching, options), rows, categorical)


def _importance(teaching: Sample, options: Options) -> Importance:
    return (
        learn(teaching, options)
        if options.fixed is None
        else given_weights(teaching.names, options.fixed)
    )


def _run(sample: Sample, rotation: _Rotation, options: Options, seconds: float) -> Run:
    importance = rotation.importance
    rules = Rules(
        max_loss=importance.max_loss(options),
        exact=options.never_dropped(sample.names),
        replace=options.replace,
        min_matches=options.min_matches,
        max_steps=math.inf if options.max_steps is None else options.max_steps,
        shares=(options.stop_control or math.inf, options.stop_treated or math.inf),
        deadline=time.monotonic() + seconds,
    )
    if "malts" in options.method:
        groups = stretched.match_by_distance(
            sample, ~rotation.held, importance, rotation.categorical, rules, options
        )
    else:
        # Given weights state an order of importance, which FLAME then follows.
        usual = FLAME_C if options.fixed is None else 0.0
        plan = Plan(
            options.method,
            usual if options.flame_c is None else options.flame_c,
            options.flame_steps,
        )
        groups = find_groups(
            sample, ~rotation.held, importance.loss, rules, plan, importance.screened
        )
    return Run(sample, rotation.held, importance, groups).with_cates()
