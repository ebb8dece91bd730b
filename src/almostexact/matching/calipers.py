"""The values on which the two units of a pair must be near each other."""

import numpy as np
import polars as pl
from scipy.special import logit

from almostexact.backends.memory import only_part
from almostexact.encoding.encode import Encoded
from almostexact.encoding.levels import as_numbers, as_seconds, tidy
from almostexact.encoding.sampling import Sampler
from almostexact.errors import InputError, option
from almostexact.matching.rules import NO_CALIPERS, Calipers
from almostexact.models.propensity import MOST_ROWS, Propensity, are_chances
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Floats


def read_calipers(encoded: Encoded) -> Calipers:
    """Of a table in memory."""
    options, included = encoded.encoder.options, only_part(encoded.rows).included
    if options.caliper is None:
        return NO_CALIPERS
    if isinstance(options.caliper, dict):
        values = [_column(encoded.backend.table, name)[included] for name in options.caliper]
        return Calipers(np.array(values), np.array(list(options.caliper.values())))
    scores = _scores(encoded)
    logits = logit(np.clip(scores, 1e-10, 1 - 1e-10)) if are_chances(scores) else scores
    return Calipers(logits[None], np.array([options.caliper * logits.std(ddof=1)]))


def _column(table: Table, name: str) -> Floats:
    """Dates count in days, and durations in seconds."""
    column = tidy(table.column(name, f"The column in {option('caliper')}"))
    if column.dtype in (pl.Date, pl.Datetime):
        return as_numbers(column.dt.epoch("ms")) / 86_400_000
    if column.dtype != pl.Duration and not column.dtype.is_numeric():
        raise InputError(
            f"{option('caliper')} names {name!r}, which holds no numbers or dates. To match on its "
            f"labels, name it in {option('exact')}."
        )
    return as_numbers(as_seconds(column) if column.dtype == pl.Duration else column)


def _scores(encoded: Encoded) -> Floats:
    rows, sizes = only_part(encoded.rows), encoded.counts.included
    if encoded.encoder.stratum is not None:
        scores = rows.data.covariates[-1].values
        assert scores is not None
        return scores
    sampler = Sampler(encoded.backend, encoded.rows.map(lambda own: own.included_numbers), sizes)
    sample, _ = sampler.draw(encoded.rows.map(lambda own: own.data), MOST_ROWS)
    return Propensity.fit(sample, sizes).scores(rows.data)
