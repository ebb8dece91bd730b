"""CATEs for any rows: from the flexible model, with how far each row is from the study's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter, itemgetter

import numpy as np
import polars as pl
from scipy.special import ndtri

from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import EncodedData, Observations
from almostexact.encoding.measures import Measures
from almostexact.encoding.new_rows import NewRows
from almostexact.errors import count, listing
from almostexact.importance.fixed import fixed_loss
from almostexact.importance.learn import from_moments
from almostexact.importance.loss import LOOSE, TOLERANCE, MonotoneLoss
from almostexact.importance.moments import holdout_moments
from almostexact.importance.several import learned_outcomes
from almostexact.inference.estimation import Estimation
from almostexact.inference.modelled import cross_fit, require_rows
from almostexact.matching.nearest import nearest_losses
from almostexact.models.factors import quantity
from almostexact.models.flexible import Flexible
from almostexact.models.terms import in_pieces
from almostexact.reading.table import Table
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats

_MARGIN = 0.25  # past a quantity's range, in standard deviations
_MOST_TRAINING = 500_000  # rows of each arm, from which a loaded study learns its loss again


@dataclass(frozen=True)
class Predictor:
    estimation: Estimation
    measures: Partitioned[Measures]

    @cached_property
    def models(self) -> Sequence[Flexible]:
        design, modelled = self.estimation.design, self.estimation.modelled
        if modelled is not None and modelled.models:
            return modelled.models
        require_rows(
            design, self.estimation.outcome, "Prediction", "Use the effects of the groups instead."
        )
        outcome, imputations = self.estimation.outcome, range(len(design.imputations))
        return [model for k in imputations for model in cross_fit(design, outcome, k)[0].models]

    @cached_property
    def loss(self) -> MonotoneLoss:
        """The study's, if it can be searched. Otherwise each covariate weighs its loss alone."""
        design = self.estimation.design
        importance = design.importances[0]
        if isinstance(importance.loss, MonotoneLoss):
            return importance.loss
        if importance.source == "ridge" and not design.options.more_outcomes:
            return self._learned_again()
        weights = design.losses_alone if design.losses_alone.any() else ~design.screened * 1.0
        return fixed_loss(design.encoder.names, weights.tolist())

    def _learned_again(self) -> MonotoneLoss:
        """A saved study keeps the holdout rows, but not the ridge model of them."""
        design = self.estimation.design
        held = design.runs[0].map(attrgetter("held"))
        if design.options.holdout in ("none", "table"):
            held = held.map(np.ones_like)
        data = design.rows.map(attrgetter("data"))
        chosen = held.map(np.flatnonzero)
        sampler = design.sampler.among(data, chosen)
        names = design.options.measured
        columns = (self.measures.map(itemgetter(name)).map(np.take, chosen) for name in names)
        sample, values = sampler.draw(data.map(EncodedData.take, chosen), _MOST_TRAINING, *columns)
        outcomes = learned_outcomes(
            dict(zip(names, values, strict=True)), sample.treated, design.options
        )
        training = Observations.of(sample, *outcomes.values())
        loss = from_moments(
            holdout_moments(training), replace(design.options, exact=design.exact)
        ).loss
        assert isinstance(loss, MonotoneLoss)
        return loss

    def predict(self, table: Table, level: float) -> tuple[pl.DataFrame, list[str]]:
        """A row for each of the table's, and warnings."""
        design = self.estimation.design
        new = NewRows.of(table, design.encoder, design.backend.table)
        with parallel.one_blas_thread():
            cates, variances = in_pieces(new.data, np.arange(new.data.rows), self._effects)
        half, losses = ndtri((1 + level) / 2) * np.sqrt(variances), self._losses(table, new.data)
        outside, unmatched = self._outside(new.data), losses > min(design.limit, LOOSE) + TOLERANCE
        names, far = design.encoder.inputs, unmatched | outside.any(axis=0)
        notes = [
            _naming("Unseen level of", names, new.unseen),
            _naming("Outside the study's range of", names, outside),
            pl.Series([None, "No close match in one arm or both."]).gather(unmatched.astype(int)),
        ]
        found = pl.DataFrame(
            {
                "cate": cates,
                "ci_low": cates - half,
                "ci_high": cates + half,
                "loss": pl.Series(losses).replace(np.inf, None),
                "unseen": new.unseen.any(axis=0),
                "far": far,
                "note": pl.select(
                    pl.concat_str(notes, separator=" ", ignore_nulls=True).replace("", None)
                ).to_series(),
            }
        )
        return found, _warnings(new, names, far)

    def _effects(self, data: EncodedData) -> Floats:
        """The mean over the models, and its variance: within them, and from their choice of terms."""
        cates = np.array([np.diff(model.predict(data), axis=0)[0] for model in self.models])
        within = np.mean([model.effect_variances(data) for model in self.models], axis=0)
        return np.array([cates.mean(axis=0), within + cates.var(axis=0, ddof=1)])

    def _losses(self, table: Table, data: EncodedData) -> Floats:
        """A CATE needs both arms, so the worse of their best matches counts."""
        design, strata = self.estimation.design, self.estimation.design.strata
        if strata is not None:
            data = data.with_covariate(strata.of_new_rows(table, data))
        exact = np.isin(design.encoder.names, design.exact)
        each = design.runs[0].map(nearest_losses, data.codes, self.loss, exact, design.screened)
        return np.min(design.backend.parts(each, "Finding matches"), axis=0).max(axis=0)

    def _outside(self, data: EncodedData) -> Bools:
        """Covariates by rows. A value is outside if it is past the range that the model has seen."""
        found = np.zeros(data.codes.shape, bool)
        for j, (low, high, _, spread) in enumerate(self.models[0].factors.scales[: len(found)]):
            values = quantity(data.covariates[j], data.codes[j])
            if values is not None and spread:
                found[j] = (values < low - _MARGIN * spread) | (values > high + _MARGIN * spread)
        return found


def _naming(opening: str, names: Sequence[str], marked: Bools) -> pl.Series:
    """For each row, a sentence that names its marked covariates, or null."""
    rows = np.flatnonzero(marked.any(axis=0))
    texts = [f"{opening} {listing(np.array(names)[own])}." for own in marked.T[rows]]
    return (
        pl.Series(dtype=pl.String)
        .clear(marked.shape[1])
        .scatter(rows, pl.Series(texts, dtype=pl.String))
    )


def _warnings(new: NewRows, names: Sequence[str], far: Bools) -> list[str]:
    said = []
    if rows := int(new.unseen.any(axis=0).sum()):
        said.append(
            f"Unseen levels: {count(rows, 'row')} with a value of "
            f"{listing(np.array(names)[new.unseen.any(axis=1)])} that the study does not have. It "
            "agrees with nothing, and the column unseen marks those rows. Check the spelling."
        )
    if far.any():
        said.append(
            f"Extrapolation: {count(int(far.sum()), 'row')} far from the study's units in one arm or "
            "both. Their effects rest on the model alone, and the column far marks them."
        )
    return said
