"""DAME on the categorical covariates, and then MALTS within its groups."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from almostexact.encoding.data import Covariate, EncodedData, Observations
from almostexact.errors import InputError, option
from almostexact.importance.importance import Importance
from almostexact.matching.groups import Groups
from almostexact.matching.methods.dame import Dame, dame_groups
from almostexact.matching.methods.malts import Malts
from almostexact.matching.rules import Rules
from almostexact.runtime.arrays import Bools

_MOST_LEVELS = 20  # a covariate with more is left out of the distance


class DameMalts(Malts):
    name, title = "dame-malts", "DAME, then MALTS"
    sources = ("dieng2019", "parikh2022")
    description = (
        "Units were grouped almost exactly on the categorical covariates, and matched within those "
        "groups to their nearest neighbours in a distance that stretches the important covariates"
    )

    def check_covariates(self, covariates: Sequence[Covariate]) -> None:
        super().check_covariates(covariates)
        categorical = _categorical(covariates)
        if categorical.all() or not categorical.any():
            other, kind = (Dame, "continuous") if categorical.all() else (Malts, "categorical")
            raise InputError(
                f"{option('method', self.name)} needs a {kind} covariate, and there is none. Use "
                f"{option('method', other.name)}."
            )

    def learn(self, training: Observations) -> Importance:
        strata = Dame(self.options).learn(training.select(self._grouped_on(training)))
        return replace(super().learn(training), strata=strata)

    def _grouped_on(self, data: EncodedData) -> Bools:
        return _categorical(data.covariates) | np.isin(data.names, self.options.exact)

    def _measured(self, data: EncodedData) -> Bools:
        few_levels = [c.cuts is not None or c.size <= _MOST_LEVELS for c in data.covariates]
        return super()._measured(data) & np.array(few_levels)

    def _strata(
        self, data: EncodedData, offered: Bools, importance: Importance, rules: Rules
    ) -> Groups:
        chosen, own = self._grouped_on(data), importance.strata
        assert own is not None
        own_rules = replace(rules, exact=rules.exact[chosen])
        return dame_groups(data.select(chosen), offered, own.loss, own_rules, own.screened)


def _categorical(covariates: Sequence[Covariate]) -> Bools:
    return np.array([covariate.cuts is None for covariate in covariates])
