"""The stages that estimate. Each shard runs the in-memory formulas, and the driver adds up sums."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from almostexact.engines.exchange import add_reports, centred, reuse_of
from almostexact.engines.post import DRIVER, Inbox, Letter, Letters
from almostexact.engines.search import Plan
from almostexact.estimation.analysis import Analysis
from almostexact.estimation.balance import balance_sums
from almostexact.estimation.features import Tally, features
from almostexact.estimation.regression import ArmSums, Fit, OutcomeModel
from almostexact.estimation.run import Run, variances_from
from almostexact.estimation.weighting import ARMS, Weighting
from almostexact.runtime.arrays import Floats

Thing = TypeVar("Thing")


@dataclass(frozen=True)
class Setting:
    """What the driver has learned so far."""

    plan: Plan
    tally: Tally
    origin: float
    fits: list[Fit] | None = None
    imbalances: list[Floats] | None = None  # by arm: the targets' totals less the donors'
    square_grams: list[Floats] | None = None


def _knowing(thing: Thing, **values: object) -> Thing:
    """Fill in the cached properties that a shard could not work out from its own rows."""
    vars(thing).update(values)
    return thing


def shard_analysis(setting: Setting, inbox: Inbox, reuse: tuple[Floats, Floats]) -> Analysis:
    plan, rows, totals = setting.plan, inbox.one("rows"), inbox.one("totals")
    sample = rows.sample(plan.covariates)
    groups = _knowing(inbox.one("grouped").groups, counts=totals.counts)
    run = Run(sample, rows.held, plan.importance, groups)
    _knowing(
        run,
        centred_outcome=centred(rows.outcome, sample.rows, setting.origin),
        outcome_means=totals.means,
        origin=setting.origin,
    )
    weighting = _knowing(Weighting.of_matched([run]), reuse=reuse[0], square_reuse=reuse[1])
    analysis = Analysis(sample, weighting)
    if sample.outcome is not None:
        _knowing(analysis, features=features(sample, setting.tally))
    if setting.fits:
        pairs = zip(analysis.donor_weights, setting.fits, strict=True)
        _knowing(
            analysis,
            models=[OutcomeModel(analysis.features, weights, fit) for weights, fit in pairs],
        )
    return analysis


def weigh(setting: Setting, shard: int, inbox: Inbox) -> Letters:
    reuse = reuse_of(inbox)
    analysis = shard_analysis(setting, inbox, reuse)
    yield Letter("reuse", shard, reuse)
    yield Letter(
        "balance", DRIVER, {e: balance_sums(analysis.sample, analysis.weighting, e) for e in ARMS}
    )
    if analysis.sample.outcome is not None:
        arms = [
            ArmSums.of(analysis.features, analysis.outcome, weights)
            for weights in analysis.donor_weights
        ]
        yield Letter("regression", DRIVER, (arms, analysis.imbalances(analysis.weighting)))


def sum_residuals(setting: Setting, shard: int, inbox: Inbox) -> Letters:
    analysis = shard_analysis(setting, inbox, inbox.one("reuse"))
    yield Letter("square_grams", DRIVER, [model.square_gram for model in analysis.models])
    if inbox.has("hosted"):
        hosted, residuals = inbox.one("hosted"), analysis.residuals
        yield from hosted.report(
            "residuals", hosted.members.gather(residuals), hosted.members.gather(residuals**2)
        )


def complete(setting: Setting, inbox: Inbox) -> Analysis:
    """A shard's analysis, once all that it needs from the others has arrived."""
    analysis = shard_analysis(setting, inbox, inbox.one("reuse"))
    if setting.imbalances is None or setting.square_grams is None:
        return analysis
    groups, corrections = analysis.weighting.runs[0].groups, np.zeros(analysis.sample.rows)
    sums = [groups.membership.gather(analysis.residuals**power) for power in (1, 2)]
    add_reports(inbox.one("grouped"), inbox, "residuals", *sums)
    means, squares = (own / groups.counts for own in sums)
    for model, imbalance, gram in zip(
        analysis.models, setting.imbalances, setting.square_grams, strict=True
    ):
        corrections += _knowing(model, square_gram=gram).correction(imbalance)
    variances = variances_from(means, squares, groups.counts)
    return _knowing(
        analysis, residual_means=[means], residual_variances=[variances], corrections=corrections
    )
