"""The propensity score, and its strata."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from almostexact.encoding.data import EncodedData
from almostexact.encoding.encode import by_arm
from almostexact.models.factors import Factors, FactorValues
from almostexact.models.shrinkage import logistic_ridge
from almostexact.models.terms import BOTH, Term, in_pieces, main_terms, products
from almostexact.runtime import parallel
from almostexact.runtime.arrays import Bools, Floats, Ints

MOST_ROWS = 50_000  # of each arm, to fit on
CHANCE = "chance of treatment"
_REACH = 0.25  # past the other arm's last unit, in standard deviations of the score's logit
_DECIMALS = 10  # of a score, so that rounding error cannot part equal ones
_MOST_DIGITS = 4


@dataclass(frozen=True)
class Propensity:
    """A logistic regression on every covariate. It never sees the outcome."""

    factors: Factors
    coefficients: Floats

    @classmethod
    def fit(cls, sample: EncodedData, sizes: Ints) -> "Propensity":
        """`sizes` are those of the arms that were sampled."""
        factors = Factors.of(sample, np.ones(len(sample.covariates), bool))
        with parallel.one_blas_thread():
            coefficients = logistic_ridge(_design(factors, sample), sample.treated)
        shares = by_arm(sample.treated) / sizes
        coefficients[0] -= np.log(shares[1] / shares[0])
        return cls(factors, coefficients)

    def scores(self, data: EncodedData) -> Floats:
        def logits(piece: EncodedData) -> Floats:
            return np.einsum("t,tr->r", self.coefficients, _design(self.factors, piece))

        return np.round(expit(in_pieces(data, np.arange(data.rows), logits)), _DECIMALS)


def _design(factors: Factors, data: EncodedData) -> Floats:
    return products(FactorValues(factors, data), [Term(BOTH, ()), *main_terms(factors)])


def are_chances(scores: Floats) -> bool:
    return bool(scores.min() >= 0 and scores.max() <= 1)


def strata_cuts(scores: Floats, treated: Bools, strata: int) -> Floats:
    """Quantiles in which the two arms count alike, so that a small arm is cut too.

    Units that lie well beyond all of the other arm get a stratum of their own, and so no match.
    """
    order = np.argsort(scores, kind="stable")
    shares = (0.5 / by_arm(treated))[treated[order].astype(int)].cumsum()
    places = np.searchsorted(shares, np.arange(1, strata) / strata + 1e-9)
    low, high = _common_support(scores, treated)
    inner = scores[order[np.minimum(places, len(order) - 1)]]
    exact = np.unique([low, *inner[(inner > low) & (inner < high)], high])
    for digits in range(2, _MOST_DIGITS + 1):
        cuts = np.array([_rounded(cut, scores, digits) for cut in exact])
        if (np.abs(cuts - exact) <= 0.1 * np.diff(exact).min(initial=np.inf)).all():
            break
    below = np.searchsorted(scores[order], cuts)
    _, firsts = np.unique(below, return_index=True)  # no stratum is empty
    return cuts[[k for k in firsts if 0 < below[k] < len(scores)]]


def _common_support(scores: Floats, treated: Bools) -> tuple[float, float]:
    chances = are_chances(scores)
    scaled = logit(np.clip(scores, 1e-10, 1 - 1e-10)) if chances else scores
    arms = scaled[~treated], scaled[treated]
    spread = np.sqrt((arms[0].var() + arms[1].var()) / 2)
    reach = _REACH * (max(spread, 1) if chances else spread or 1e-9 * np.abs(scores).max())
    ends = [max(own.min() for own in arms) - reach, min(own.max() for own in arms) + reach]
    low, high = expit(ends) if chances else ends
    return float(low), float(high)


def _rounded(cut: float, scores: Floats, digits: int) -> float:
    """A chance keeps these digits of its distance from 0 or 1, and any other score of its range."""
    size = min(cut, 1 - cut) if are_chances(scores) else np.ptp(scores)
    return round(float(cut), digits - 1 - int(np.floor(np.log10(max(size, 1e-12)))))


def strata_labels(cuts: Floats, chances: bool) -> list[str]:
    """`12% to 20% chance of treatment`. A stratum includes its lower end."""
    ends = [f"{100 * cut:.12g}%" if chances else f"{cut:.12g}" for cut in cuts]
    spans = [f"{low} to {high}" for low, high in pairwise(ends)]
    spans = [f"under {ends[0]}", *spans, f"at least {ends[-1]}"] if ends else ["any"]
    return [f"{span} {CHANCE}" if chances else f"score {span}" for span in spans]
