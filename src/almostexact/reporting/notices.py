"""What was decided on the user's behalf, for the summary."""

from collections.abc import Sequence

import numpy as np

from almostexact.encoding.encode import Encoded
from almostexact.encoding.holdout import FOLDS, MOST_PER_ARM
from almostexact.encoding.sample import Covariate
from almostexact.errors import count, listing, option
from almostexact.estimation.analysis import Analysis
from almostexact.options import Options
from almostexact.runtime.arrays import Bools

_SMALL_ARM = 1_000


def notices(
    options: Options,
    encoded: Encoded,
    separate: Encoded | None,
    analyses: Sequence[Analysis],
    learned_on: int,
) -> tuple[str, ...]:
    sample, runs = encoded.sample, analyses[0].weighting.runs
    said = [*encoded.notices, *(note for run in runs for note in run.importance.notices)]
    said += covariate_notices(options, sample.covariates, analyses[0].screened)
    holed = [c.name for c in sample.covariates if c.has_missing]
    if holed and options.missing == "impute":
        gaps = sum(
            np.count_nonzero(codes == c.size)
            for c, codes in zip(sample.covariates, sample.codes, strict=True)
        )
        said.append(
            f"Imputed {len(analyses)} times: {count(int(gaps), 'missing value')} of {listing(holed)}. "
            "Effects pool the imputations by Rubin's rules. Units and groups show the first "
            "imputation, and balance uses the observed values."
        )
    if separate is not None:
        said += [f"Holdout: {notice}" for notice in separate.notices]
        said += [
            f"Holdout: {count(n, 'row')} with {why} not used."
            for why, n in separate.excluded.items()
        ]
    smaller_arm = int(min(np.count_nonzero(sample.treated), np.count_nonzero(~sample.treated)))
    said += holdout_notices(options, learned_on, smaller_arm, sample.rows - smaller_arm)
    return tuple(dict.fromkeys(said))


def holdout_notices(
    options: Options, learned_on: int, smaller_arm: int, larger_arm: int
) -> list[str]:
    holdout = options.holdout
    if options.fixed is not None:
        asked = holdout in ("table", "crossfit")
        return [
            f"With fixed {option('weights')} nothing is learned, so no holdout was used."
        ] * asked
    if holdout == "table":
        return [f"Importance was learned on a separate holdout of {count(learned_on, 'row')}."]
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
    return [
        f"This study is small, so the result depends on which rows were held out. "
        f"{option('holdout', 'crossfit')} uses every row, and depends much less on the seed."
    ] * (smaller_arm < _SMALL_ARM)


def covariate_notices(
    options: Options, covariates: Sequence[Covariate], screened: Bools
) -> list[str]:
    said = []
    binned = [c.name for c in covariates if c.cuts is not None]
    if binned and "malts" in options.method:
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
