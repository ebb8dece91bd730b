"""Join the stages: from a table and options to a study."""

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
from almostexact.matching.dame import dame
from almostexact.options import Options
from almostexact.reading.table import Table
from almostexact.reporting.notices import notices
from almostexact.runtime.arrays import Bools


def conduct(table: Table, options: Options, holdout: Table | None) -> Study:
    encoded = encode(table, options)
    if options.cluster is not None:
        cluster_codes(table, encoded, options.cluster)
    sample = encoded.sample
    separate = None if holdout is None else _separate_holdout(holdout, options, sample)
    runs, learned_on = [], 0
    for held in _holdouts(sample, options):
        if options.weights is not None:
            importance = given_weights(sample.names, options.weights)
        else:
            own = sample.take(np.flatnonzero(held)) if held.any() else sample
            teaching = own if separate is None else separate.sample
            importance, learned_on = learn(teaching, options), teaching.rows
        runs.append(_run(sample, held, importance, options))
    analyses = (Analysis(sample, Weighting.of_matched(runs)),)
    said = notices(options, encoded, separate, analyses, learned_on)
    return Study(options, table, encoded, analyses, learned_on, said)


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
    if options.weights is None and isinstance(options.holdout, float):
        return [holdouts.split(sample.treated, options.holdout, options.seed)]
    if options.weights is None and options.holdout == "crossfit":
        return holdouts.folds(sample.treated, options.seed)
    return [np.zeros(sample.rows, bool)]


def _run(sample: Sample, held: Bools, importance: Importance, options: Options) -> Run:
    exact = np.isin(sample.names, options.exact) | (options.max_loss == 0)
    groups = dame(
        sample, ~held, importance.loss, importance.max_loss(options), exact, importance.screened
    )
    run = Run(sample, held, importance, groups)
    run.cates  # noqa: B018 (part of the match, so that its time is the whole time)
    return run
