"""The flexible model of the outcome: a linear model, and the terms that stepwise selection adds."""

from dataclasses import dataclass, replace

import numpy as np

from almostexact.encoding.data import EncodedData
from almostexact.models.factors import Factors, FactorValues
from almostexact.models.shrinkage import ridge
from almostexact.models.stepwise import choose_terms
from almostexact.models.terms import INTERCEPTS, Term, columns, main_terms, products
from almostexact.runtime.arrays import Floats

MOST_ROWS = 20_000  # of each arm, to fit on
_DRAWS = 16


@dataclass(frozen=True)
class Flexible:
    factors: Factors
    terms: list[Term]
    coefficients: Floats
    errors: Floats  # draws by terms, from the coefficients' posterior less its mean
    limits: Floats  # the least and the greatest prediction
    linear: Floats | None = None  # the coefficients of a fit without the chosen terms

    @classmethod
    def fit(cls, factors: Factors, data: EncodedData, outcome: Floats) -> "Flexible":
        """The linear terms share one penalty, and their changes under treatment another."""
        low, high = outcome.min(), outcome.max()
        unit = high - low or 1.0
        origin = low + unit * ((outcome - low) / unit).mean()
        values, target = FactorValues(factors, data), (outcome - origin) / unit
        chosen, linear = choose_terms(values, target), len(factors.main)
        terms = [*INTERCEPTS, *main_terms(factors), *main_terms(factors, 1), *chosen]
        groups = np.repeat(np.arange(3 + len(chosen)), [2, linear, linear, *[1] * len(chosen)])
        design, first = columns(values, terms), len(terms) - len(chosen)
        coefficients, covariance = ridge(design, target, groups)
        plain = ridge(design[:first], target, groups[:first])[0] if chosen else coefficients
        both = np.array([coefficients, np.append(plain, np.zeros(len(chosen)))]) * unit
        both[:, : len(INTERCEPTS)] += origin
        # A risk stays within 0 and 1. Any other outcome may leave its range, but not by far.
        margin = 0 if np.isin(outcome, (0, 1)).all() else (high - low) / 2
        limits = np.array([low - margin, high + margin])
        return cls(factors, terms, both[0], unit * _draws(covariance), limits, both[1])

    def blended(self, share: float) -> "Flexible":
        """That share of the way from the linear fit to this one."""
        assert self.linear is not None
        return replace(self, coefficients=self.linear + share * (self.coefficients - self.linear))

    @property
    def chosen(self) -> list[Term]:
        return self.terms[len(INTERCEPTS) + 2 * len(self.factors.main) :]

    @property
    def _in_arm(self) -> Floats:
        """Arms by terms."""
        arms = np.array([term.arm for term in self.terms])
        return np.array([arms != 1, arms != 0], float)

    def predict(self, data: EncodedData) -> Floats:
        """Arms by rows."""
        own = products(FactorValues(self.factors, data), self.terms)
        return np.clip((self._in_arm * self.coefficients) @ own, *self.limits)

    def effect_variances(self, data: EncodedData) -> Floats:
        """Of each row's predicted effect, given the terms."""
        signs = self._in_arm[1] - self._in_arm[0]
        own = products(FactorValues(self.factors, data), self.terms)
        return np.square((signs * self.errors) @ own).mean(axis=0)

    def importances(self, data: EncodedData) -> Floats:
        """For each covariate, the variance of a prediction when it alone is drawn anew.

        That is what shuffling it estimates, summed over the arms and without the noise of shuffling.
        """
        values, found = FactorValues(self.factors, data), np.zeros(len(data.covariates))
        coefficients = self._in_arm * self.coefficients / (np.ptp(self.limits) or 1.0)
        owners = [self.factors.covariates[list(term.factors)].tolist() for term in self.terms]
        for j in {j for own in owners for j in own}:
            places = [k for k, own in enumerate(owners) if j in own]
            its, rest = (
                products(values, [self._part(self.terms[k], j, inside) for k in places])
                for inside in (True, False)
            )
            moments = np.atleast_2d(np.cov(its)) * (rest @ rest.T) / data.rows
            found[j] = sum(own @ moments @ own for own in coefficients[:, places])
        return np.maximum(found, 0)

    def _part(self, term: Term, j: int, inside: bool) -> Term:
        """With the factors of covariate j alone, or without them."""
        own = (f for f in term.factors if (self.factors.covariates[f] == j) == inside)
        return Term(term.arm, tuple(own))


def _draws(covariance: Floats) -> Floats:
    """The symmetric root is unique, so the draws do not depend on rounding."""
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    return np.random.default_rng(len(root)).choice([-1.0, 1.0], (_DRAWS, len(root))) @ root
