"""Join a design and the measures of its rows: survey weights, and an estimation for each outcome."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter, itemgetter

import numpy as np

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import EncodedData
from almostexact.encoding.measures import Measures
from almostexact.inference.design import Design
from almostexact.inference.estimation import Estimation
from almostexact.inference.follow_up import FollowUp
from almostexact.inference.modelled import FEWEST_ROWS, Modelled
from almostexact.inference.outcome import Outcome
from almostexact.models.factors import Factors
from almostexact.models.flexible import MOST_ROWS, Flexible
from almostexact.models.terms import in_pieces
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Floats


@dataclass(frozen=True)
class Measured:
    unweighted: Design
    measures: Partitioned[Measures]
    saved: Mapping[str, Modelled] | None = None  # the outcomes' models, if they were fitted before

    @cached_property
    def design(self) -> Design:
        """With the survey weights, if there are any."""
        if (name := self.unweighted.options.survey_weights) is None:
            return self.unweighted
        weights = self.measures.map(itemgetter(name))
        return self.unweighted.weighted(weights, _relative(self.unweighted, weights))

    @cached_property
    def estimations(self) -> dict[str, Estimation]:
        """By outcome."""
        found = {}
        for name in self.design.options.outcomes:
            design, outcome = _outcome(self.design, self.measures, name)
            modelled = None
            if not design.options.linear:
                modelled = Modelled.of(design, outcome) if self.saved is None else self.saved[name]
            found[name] = Estimation(design, outcome, modelled)
        return found


def _outcome(design: Design, measures: Partitioned[Measures], name: str) -> tuple[Design, Outcome]:
    """In the design that comes with it, a unit that lacks the outcome has no weight."""
    values = measures.map(itemgetter(name))
    outcome = Outcome.of(name, design, values)
    if any(outcome.missing):
        design = design.weighted(
            values.map(_where_known, design.unit_weights), design.relative_weights
        )
    if name not in design.options.events:
        return design, outcome
    follow_up = FollowUp.of(
        name, design, values, measures.map(itemgetter(design.options.events[name]))
    )
    (table,) = follow_up.tables(design, [design.unit_weights])
    # Without censoring these are 0 and 1, but for rounding error.
    risks = follow_up.by_row(table.risk(follow_up.horizon).round(11) + 0.0, np.nan)
    means = 1 - table.survival_by(follow_up.horizon)
    return design, replace(
        outcome, observed=risks, origin=0.0, binary=True, means=means, follow_up=follow_up
    )


def _where_known(values: Floats, weights: Floats | None) -> Floats:
    return np.where(np.isnan(values), 0.0, 1.0 if weights is None else weights)


def _relative(design: Design, weights: Partitioned[Floats]) -> Partitioned[Floats]:
    """Each survey weight over the one that its arm and covariates predict."""
    data = design.runs[0].map(attrgetter("data"))
    sample, (logs,) = design.sampler.draw(data, MOST_ROWS, weights.map(np.log))
    if design.row_counts.included.min() < FEWEST_ROWS or not np.ptp(logs):
        return weights.map(np.ones_like)
    factors = Factors.of(sample, np.isin(sample.names, design.encoder.inputs))
    with parallel.one_blas_thread():
        model = Flexible.fit(factors, sample, logs - logs.mean())
    ratios = _over_predicted(sample, np.exp(logs), model, np.ones(2))
    means = np.array([ratios[arm].mean() for arm in (~sample.treated, sample.treated)])
    kept = design.kept(data.map(_over_predicted, weights, model, means).map(np.expand_dims, 1), 1)
    return kept.map(np.ravel)


def _over_predicted(data: EncodedData, weights: Floats, model: Flexible, means: Floats) -> Floats:
    with parallel.one_blas_thread():
        control, treated = (
            np.exp(in_pieces(data, np.arange(data.rows), model.predict)) * means[:, None]
        )
    return weights / np.where(data.treated, treated, control)
