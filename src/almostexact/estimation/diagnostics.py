"""What endangers an estimate, in words."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from almostexact.errors import count, listing, option
from almostexact.estimation.census import Census
from almostexact.estimation.effects import WHOM
from almostexact.estimation.study import Study
from almostexact.estimation.weighting import ARMS, effective_size
from almostexact.options import Options

LEAST_MATCHED = 0.9
MOST_IMBALANCE = 0.25  # in standard deviations: a common limit for trusting regression adjustment
LEAST_EFFECTIVE = 0.2  # effective donors, as a share of the smaller arm


def dangers(study: Study, estimand: str) -> list[str]:
    found = list(dict.fromkeys(text for run in study.runs for text in run.importance.warnings))
    weighting, treated = study.weighting, study.sample.treated
    if not study.shown.matched.any():
        return [*found, why_nothing_matched(study)]
    offered = weighting.roles(estimand)[0] & ~study.shown.held
    targets = float(weighting.targets[offered].sum())
    found += overlap_dangers(targets / np.count_nonzero(offered), estimand, study.options)
    weights = weighting.weights(estimand)
    for arm in ARMS[estimand]:
        own = weights[(treated != arm) & ~study.shown.held]
        found += weight_dangers(effective_size(own), len(own), targets, not arm)
    screened = np.array(study.sample.names)[study.analyses[0].screened].tolist()
    return found + imbalance_dangers(study.balance(estimand), screened)


def att_dangers(
    census: Census, balance: pl.DataFrame, screened: Sequence[str], options: Options
) -> list[str]:
    """The same, from the sums of a sharded run."""
    offered, matched = census.statuses[:, :2].sum(axis=1), census.statuses[1, 0]
    found = overlap_dangers(matched / offered[1], "att", options)
    found += weight_dangers(balance["ess_control"][0], offered[0], matched, False)
    return found + imbalance_dangers(balance, screened)


def overlap_dangers(share: float, estimand: str, options: Options) -> list[str]:
    if share >= LEAST_MATCHED:
        return []
    remedy = f" A higher {option('max_loss')} matches more." if options.max_loss < 1 else ""
    return [
        f"Poor overlap: only {np.floor(share * 100):.0f}% of the {WHOM[estimand]}s were matched, so "
        f"the {estimand.upper()} describes those alone.{remedy}"
    ]


def weight_dangers(size: float, donors: int, targets: float, treated: bool) -> list[str]:
    if size >= LEAST_EFFECTIVE * min(targets, donors) and (size >= 5 or targets < 25):
        return []
    return [
        f"Extreme weights: the {count(donors, 'treated unit' if treated else 'control')} on offer "
        f"count as only {size:,.0f} of equal weight. If some covariates predict the treatment "
        f"alone, leave them out or try {option('screen', True)}."
    ]


def imbalance_dangers(balance: pl.DataFrame, screened: Sequence[str]) -> list[str]:
    worst = worst_lines(balance, "smd_after").filter(
        pl.col("smd_after").abs() > MOST_IMBALANCE, ~pl.col("covariate").is_in(list(screened))
    )
    if worst.is_empty():
        return []
    named = listing(
        (f"{name} ({smd:.2f})" for name, smd in worst.select("covariate", "smd_after").rows()), 5
    )
    return [
        f"Leftover imbalance: after matching the arms differ by over {MOST_IMBALANCE} standard "
        f"deviations in {named}. The adjusted estimate relies on regression for that. To match "
        f"closer, try {option('exact', [worst['covariate'][0]])}, or more bins."
    ]


def worst_lines(balance: pl.DataFrame, column: str) -> pl.DataFrame:
    """Each covariate's line with the largest difference in `column`, largest first."""
    ordered = balance.sort(
        pl.col(column).abs(), descending=True, nulls_last=True, maintain_order=True
    )
    return ordered.unique("covariate", keep="first", maintain_order=True)


def why_nothing_matched(study: Study) -> str:
    options, sample, pool = study.options, study.sample, ~study.shown.held
    apart = []
    for covariate, codes in zip(sample.covariates, sample.codes, strict=True):
        shared = np.intersect1d(codes[pool & sample.treated], codes[pool & ~sample.treated])
        if not (shared < covariate.size).any():
            apart.append(covariate.name)
    return nothing_matched(options, apart, len(sample.names))


def nothing_matched(options: Options, apart: Sequence[str], covariates: int) -> str:
    """`apart` are the covariates on which the arms share no value."""
    if len(apart) == covariates:
        return (
            "Nothing was matched: the arms share no value of any covariate. Use coarser "
            f"{option('bins')} or other covariates."
        )
    remedies = [f"raise {option('max_loss')}"] * (options.max_loss < 1)
    remedies += [f"raise {option('max_pe_increase')}"] * (options.max_pe_increase is not None)
    remedies += [f"lower {option('min_matches')}"] * (options.min_matches > 1)
    stops = ("max_steps", "max_seconds")
    remedies += [f"raise {option(name)}" for name in stops if getattr(options, name) is not None]
    remedies += [f"shorten {option('exact')}"] * bool(options.exact)
    cause = f" The arms share no value of {listing(apart)}." if apart else ""
    return (
        "Nothing was matched: no treated and control unit agree on enough covariates."
        f"{cause} To relax that, {', '.join([*remedies, 'use fewer covariates'])} or use coarser "
        f"{option('bins')}."
    )
