"""What was decided on the user's behalf, for the summary."""

from collections.abc import Sequence

import numpy as np

from almostexact.diagnostics.survey import weights_notice
from almostexact.encoding.data import Covariate, EncodedRows
from almostexact.encoding.encode import Encoded
from almostexact.encoding.holdout import FOLDS, MOST_PER_ARM
from almostexact.errors import count, listing, option
from almostexact.inference.measured import Measured
from almostexact.matching.methods import METHODS
from almostexact.options import Options
from almostexact.runtime.arrays import Bools

_SMALL_ARM = 1_000


def notices(rows: Measured, separate: Encoded | None, learned_on: int) -> tuple[str, ...]:
    design = rows.design
    options, covariates = design.options, design.encoder.covariates[: len(design.encoder.inputs)]
    said = [*design.encoder.notices, *(note for own in design.importances for note in own.notices)]
    said += _covariate_notices(options, covariates, design.screened[: len(covariates)])
    said += weights_notice(covariates, options)
    for name, estimation in rows.estimations.items():
        if (follow_up := estimation.outcome.follow_up) is not None and options.horizon is None:
            said.append(
                f"Risk and mean survival are taken up to {name} = {follow_up.horizon:,.10g}, when a "
                f"quarter of each arm is still followed. Choose the time with {option('horizon')}."
            )
    holed = [c.name for c in covariates if c.has_missing]
    if holed and options.missing == "impute":
        gaps = design.backend.total(design.rows.map(_missing_values), "Counting")
        said.append(
            f"Imputed {len(design.imputations)} times: {count(gaps, 'missing value')} of "
            f"{listing(holed)}. Effects pool the imputations by Rubin's rules. Units and groups show "
            "the first imputation, and balance uses the observed values."
        )
    if separate is not None:
        said += [f"Holdout: {notice}" for notice in separate.encoder.notices]
        said += [
            f"Holdout: {count(n, 'row')} with {why} not used."
            for why, n in separate.counts.reasons.items()
        ]
    said += _holdout_notices(
        options,
        design.importances[0].source,
        learned_on,
        *sorted(design.row_counts.included.tolist()),
    )
    return tuple(dict.fromkeys(said))


def _missing_values(rows: EncodedRows) -> int:
    pairs = zip(rows.data.covariates, rows.data.codes, strict=True)
    return sum(int(np.count_nonzero(codes == covariate.size)) for covariate, codes in pairs)


def _holdout_notices(
    options: Options, source: str, learned_on: int, smaller_arm: int, larger_arm: int
) -> list[str]:
    holdout = options.holdout
    if options.fixed is not None:
        unused = f"With fixed {option('weights')} nothing is learned, so no holdout was used."
        return [unused] if holdout in ("table", "crossfit") else []
    if holdout == "table":
        return [f"Importance was learned on a separate holdout of {count(learned_on, 'row')}."]
    if holdout == "none" and source == "flexible":  # one weight for each covariate hardly overfits
        return []
    if holdout == "none":
        return [
            "Importance was learned on the matched rows themselves, so their outcomes helped to "
            "choose their matches. The intervals do not allow for that."
        ]
    if not isinstance(holdout, float):
        return [
            f"Cross-fitted: matching ran {FOLDS} times, each with other rows as the holdout. Effects "
            "and weights pool all runs. Units, groups and members show each unit's match in one "
            "run: the first that matched it after the one that held it out."
        ]
    if holdout * larger_arm > MOST_PER_ARM:
        return [f"The holdout was capped at {MOST_PER_ARM:,} rows in each arm."]
    if smaller_arm >= _SMALL_ARM:
        return []
    if options.ratio is not None:
        return [f"The holdout is in no set. {option('design', 'balanced')} offers every row."]
    return [
        f"This study is small, so the result depends on which rows were held out. "
        f"{option('holdout', 'crossfit')} uses every row, and depends much less on the seed."
    ]


def _covariate_notices(
    options: Options, covariates: Sequence[Covariate], screened: Bools
) -> list[str]:
    said = []
    binned = [c.name for c in covariates if c.cuts is not None]
    if binned and METHODS[options.method].by_distance:
        said.append(f"Matched by distance, without bins: {listing(binned, 12)}.")
    elif binned:
        said.append(
            f"Cut into bins, and matched by bin: {listing(binned, 12)}. If one holds codes, not "
            f"quantities, keep its values with {option('bins', {binned[0]: None})}."
        )
    holed = [c.name for c in covariates if c.has_missing]
    if holed and options.missing == "skip":
        said.append(
            f"Some values of {listing(holed)} are missing. A missing value agrees with nothing, so "
            "those units are matched on their other covariates."
        )
    if screened.any():
        aside = np.array([c.name for c in covariates])[screened]
        said.append(
            f"Set aside as noise, and neither matched on nor adjusted for: {listing(aside, 30)}."
        )
    return said
