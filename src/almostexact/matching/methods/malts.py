"""MALTS: each unit is matched to its nearest neighbours, in a distance that is learned."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from almostexact.encoding.data import Covariate, EncodedData, Observations
from almostexact.encoding.embedding import Embedding
from almostexact.errors import InputError, listing, option
from almostexact.importance.fixed import fixed_loss
from almostexact.importance.importance import Importance, equal_weights, given_weights
from almostexact.importance.stretch import learn_stretch
from almostexact.matching.groups import Groups
from almostexact.matching.methods.base import Matcher
from almostexact.matching.methods.dame import dame_groups
from almostexact.matching.neighbours import neighbour_groups
from almostexact.matching.rules import Rules
from almostexact.options import DEFAULT_BINS, Options
from almostexact.runtime.arrays import Bools

NEIGHBORS = 10


class Malts(Matcher):
    name, title = "malts", "MALTS"
    sources: ClassVar[tuple[str, ...]] = ("parikh2022",)
    description = (
        "Each unit was matched to its nearest neighbours in each arm, in a distance that stretches "
        "the important covariates"
    )
    supports = frozenset(["neighbors"])
    by_distance = True

    @property
    def _neighbors(self) -> int:
        return self.options.neighbors or max(NEIGHBORS, self.options.min_matches)

    def tuning(self) -> str:
        size = self._neighbors
        return (
            f"A group had the {size:,} nearest units of each arm, and any identical to one of them."
        )

    def check_options(self) -> None:
        options = self.options
        rules = options.bins.values() if isinstance(options.bins, dict) else ()
        binned = any(rules) if rules else options.bins not in (None, DEFAULT_BINS, {})
        if binned or options.weights == "permutation":
            raise InputError(
                f"{option('bins' if binned else 'weights')} does not apply to "
                f"{option('method', self.name)}, which matches nearest neighbours. Leave out one of "
                "the two."
            )
        if options.neighbors is not None and options.neighbors < options.min_matches:
            raise InputError(f"{option('neighbors')} must be at least {option('min_matches')}.")

    @property
    def encoding(self) -> Options:
        """Bins mark a covariate as a quantity, and are never matched on."""
        return (
            replace(self.options, bins=DEFAULT_BINS) if self.options.bins is None else self.options
        )

    def check_covariates(self, covariates: Sequence[Covariate]) -> None:
        options, method = self.options, option("method", self.name)
        holed = [c.name for c in covariates if c.has_missing]
        if holed and options.missing == "skip":
            raise InputError(
                f"{method} needs every covariate's value, and some of {listing(holed)} are missing. "
                f"Use {option('missing', 'impute')} or {option('missing', 'drop')}."
            )
        if continuous := [
            c.name for c in covariates if c.cuts is not None and c.name in options.exact
        ]:
            raise InputError(
                f"{option('exact')} names {listing(continuous)}, which {method} treats as continuous. "
                f"To match on its very values, add {option('bins', {continuous[0]: None})}."
            )

    def learn(self, training: Observations) -> Importance:
        if self.options.fixed is not None:
            return given_weights(training.names, self.options.fixed)
        used = self._measured(training)
        squares = (
            learn_stretch(training, used, self.options.seed) if used.any() else np.zeros(len(used))
        )
        if not squares.max() > 1e-8:
            return equal_weights(training.names)
        loss = fixed_loss(training.names, squares.tolist())
        return Importance(loss, "stretch", np.zeros(len(used), bool))

    def find_groups(
        self, data: EncodedData, offered: Bools, importance: Importance, rules: Rules
    ) -> Groups:
        strata = self._strata(data, offered, importance, rules)
        points = Embedding.of(data, self._measured(data)).stretched(importance.loss.alone())
        return neighbour_groups(data, offered, points, strata, self._neighbors, rules)

    def _measured(self, data: EncodedData) -> Bools:
        """The covariates that count toward the distance."""
        return ~np.isin(data.names, self.options.exact)

    def _strata(
        self, data: EncodedData, offered: Bools, importance: Importance, rules: Rules
    ) -> Groups | None:
        """The groups within which neighbours are sought, if not among all."""
        if not self.options.exact:
            return None
        chosen = np.isin(data.names, self.options.exact)
        loss = fixed_loss(data.names, chosen.astype(float).tolist())
        return dame_groups(data, offered, loss, replace(rules, exact=chosen), ~chosen)
