"""Columns of sampling weights that were taken for covariates. Only their names can tell."""

import re
from collections.abc import Sequence

from almostexact.encoding.data import Covariate
from almostexact.errors import option
from almostexact.options import Options

_WEIGHT = r"(weights?|wgts?|wght|wts?)"
_KIND = (
    r"(survey|svy|sampl(e|ing)|samp|design|final|fin|fnl|person|per|hh|household|pop|poststrat"
    r"|raked?)"
)
_OF_SURVEYS = (
    r"wt(mec|int|saf|dr|ss|fa|finl).*|p?wgtp?|.?llcpwt|asecwt|pspwght|(an|d|p|s)weight|[ps]wt"
)
_PLAINLY = re.compile(rf"{_KIND}[\W_]?{_WEIGHT}\d*|{_WEIGHT}[\W_]?{_KIND}|{_OF_SURVEYS}")
_PERHAPS = re.compile(rf"{_WEIGHT}|sw|pw|w")


def _named_like(
    pattern: re.Pattern[str], covariates: Sequence[Covariate], options: Options
) -> list[str]:
    if options.survey_weights or options.covariates or options.fixed:
        return []
    return [
        c.name for c in covariates if c.numeric and pattern.fullmatch(c.name.strip().casefold())
    ]


def weights_warning(covariates: Sequence[Covariate], options: Options) -> list[str]:
    return [
        f"Survey weights among the covariates: {name} is named like a sampling weight, but was matched "
        f"on, so the effects are for this sample. For the population, use "
        f"{option('survey_weights', name)}."
        for name in _named_like(_PLAINLY, covariates, options)[:1]
    ]


def weights_notice(covariates: Sequence[Covariate], options: Options) -> list[str]:
    """A column called weight is more often a body's."""
    return [
        f"{name} was used as a covariate. If it holds sampling weights, use "
        f"{option('survey_weights', name)}."
        for name in _named_like(_PERHAPS, covariates, options)[:1]
    ]
