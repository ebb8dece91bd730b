"""The methods section of a paper, with the articles that it cites."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from almostexact.errors import count
from almostexact.matching.methods import METHODS
from almostexact.options import DEFAULT_IMPUTATIONS, Options
from almostexact.reporting.citations import ARTICLES
from almostexact.reporting.findings import in_input
from almostexact.reporting.summary import Summary, of_each_outcome
from almostexact.reporting.text import EXACT_BALANCE, inputs, largest_difference, stratum

_LEARNED = {
    "flexible": "one fit of a regression with stepwise splines and interactions",
    "ridge": "ridge regression in each arm",
    "learner": "refitting the learner ({learner}) in each arm, scored out of sample",
    "permutation": "permutation importance of the learner ({learner})",
    "stretch": "minimising the error of nearest-neighbour prediction in each arm",
}
_STOPS = {
    "max_pe_increase": "before prediction error rose by over {:.0%}",
    "max_steps": "after {:,} sets of covariates",
    "stop_treated": "once {:.0%} of the treated were matched",
    "stop_control": "once {:.0%} of the controls were matched",
    "max_seconds": "after {:g} seconds",
}


def _series(items: Iterable[object], word: str = "and") -> str:
    """All of them, however many."""
    *others, last = map(str, items)
    return f"{', '.join(others)} {word} {last}" if others else last


class Methods:
    """A paragraph for each comparison."""

    def __init__(self, summaries: Sequence[Summary], options: Options, version: str) -> None:
        self._options, self._version, self._cited = options, version, set[str]()
        self.paragraphs = [" ".join(self._sentences(own)) for own in summaries]
        if len(summaries) > 1 and options.outcome is not None:
            self.paragraphs.append(
                "Effects on the controls were averaged over those that were matched in every "
                f"comparison. Joint intervals hold for all arms together {self._cite('sidak1967')}."
            )

    @property
    def references(self) -> list[str]:
        return [str(ARTICLES[key]) for key in sorted(self._cited)]

    def as_text(self) -> str:
        return "\n\n".join([*self.paragraphs, "References", *self.references]) + "\n"

    def bibtex(self) -> str:
        return "\n".join(ARTICLES[key].bibtex(key) for key in sorted(self._cited))

    def _cite(self, *keys: str) -> str:
        self._cited.update(keys)
        return f"({'; '.join(ARTICLES[key].short for key in keys)})"

    def _sentences(self, summary: Summary) -> Iterator[str]:
        settings, method = summary["settings"], METHODS[summary["method"]]
        yield (
            f"We compared units with {summary['treatment']} = {summary['treated_label']} to those with "
            f"{summary['control_label']}, using {method.title} {self._cite(*method.sources)} "
            f"{'with' if settings['replace'] else 'without'} replacement, in almostexact "
            f"{self._version}."
        )
        if summary["excluded"]:
            reasons = (
                f"{count(n, 'row')} with {why}" for why, n in summary["excluded_for"].items()
            )
            yield f"Of {count(summary['rows'], 'row')}, we excluded {_series(reasons)}."
        yield from self._covariates(summary)
        yield from self._matching(summary)
        yield from _importance(summary)
        treated, control = (
            f"{summary[f'matched_{arm}']:,} of all {in_input(summary, arm):,}"
            for arm in ("treated", "control")
        )
        yield f"We matched {treated} treated units, and {control} controls."
        yield from self._weights(summary)
        if summary["effects"] and summary["groups"]:
            yield from self._estimates(settings)
            yield from self._outcomes(of_each_outcome(summary))

    def _covariates(self, summary: Summary) -> Iterator[str]:
        settings, covariates = summary["settings"], inputs(summary)
        yield f"We matched on {_series(own['covariate'] for own in covariates)}."
        rules = settings["bins"] if isinstance(settings["bins"], dict) else {}
        binned = [own["covariate"] for own in covariates if own["binned"]]
        if binned and not METHODS[summary["method"]].by_distance:
            edges = {name: rules[name] for name in binned if isinstance(rules.get(name), list)}
            sizes = {own["covariate"]: own["levels"] for own in covariates}
            for size in sorted({sizes[name] for name in binned if name not in edges}, reverse=True):
                names = [name for name in binned if name not in edges and sizes[name] == size]
                yield f"We cut {_series(names)} at quantiles, into {count(size, 'bin')}."
            yield from (f"We cut {name} at {_series(own)}." for name, own in edges.items())
        if aside := [own["covariate"] for own in covariates if own["screened"]]:
            yield f"A screen for noise set aside {_series(aside)}."
        elif settings["screen"]:
            yield "A screen for noise set no covariate aside."
        if settings["missing"] == "impute":
            times = settings["imputations"] or DEFAULT_IMPUTATIONS
            yield (
                f"Any missing covariates were imputed {times} times by chained "
                f"equations, and the estimates pooled by Rubin's rules {self._cite('barnard1999')}."
            )
        elif settings["missing"] == "skip":
            yield "A unit with a missing value, if any, was matched on its other covariates."

    def _matching(self, summary: Summary) -> Iterator[str]:
        settings, method = summary["settings"], METHODS[summary["method"]]
        limit = f"giving up at most {100 * settings['max_loss']:g}% of the covariates' importance"
        if method.by_distance:
            limit = f"up to {100 * settings['max_loss']:g}% of random units' squared distance"
        how = self._sets(settings) if settings.get("ratio") else method.description
        yield (
            f"{how}."
            if settings["max_loss"] == 1 and not method.by_distance
            else f"{how}, {limit}."
        )
        yield from filter(None, [method(self._options).tuning()])
        if settings["min_matches"] > 1:
            whose = "the other arm" if settings["replace"] else "each arm"
            yield f"A group needed {settings['min_matches']:,} units of {whose}."
        if stops := [
            t.format(settings[name]) for name, t in _STOPS.items() if settings[name] is not None
        ]:
            yield f"Matching was set to stop {_series(stops, 'or')}."
        if settings["exact"]:
            yield f"Matches were always exact on {_series(settings['exact'])}."
        if stratum(summary):
            yield (
                f"Units were matched within {summary['strata']} strata of the propensity score "
                f"{self._cite('rosenbaum1984')}, which was {_score(settings)}."
            )
            if apart := summary["no_counterpart_treated"] + summary["no_counterpart_control"]:
                yield f"We left out {count(apart, 'unit')} whose score the other arm lacked."

    def _sets(self, settings: dict[str, Any]) -> str:
        caliper, within = settings["caliper"], ""
        if isinstance(caliper, dict):
            within = (
                f" within calipers of {_series(f'{w:g} on {name}' for name, w in caliper.items())}"
            )
        elif caliper:
            within = (
                f" within a caliper of {caliper:g} standard deviations of the logit of the propensity "
                f"score ({_score(settings)})"
            )
        return (
            f"Each treated unit was given up to {count(settings['ratio'], 'control')} of its own"
            f"{within}, by optimal matching {self._cite('rosenbaum1989')} on the importance of the "
            "covariates on which they differ"
        )

    def _weights(self, summary: Summary) -> Iterator[str]:
        settings = summary["settings"]
        if settings.get("survey_weights"):
            yield (
                f"The survey weights in {settings['survey_weights']} weighted the matched units, and "
                "the members within each group."
            )
        if settings.get("balance") and summary["matched_treated"]:
            left = largest_difference(summary, "smd_after")
            within = ""
            if left >= EXACT_BALANCE:
                within = (
                    f", to within {math.ceil(left * 100) / 100:.2f} standard deviations for the "
                    f"effect on the treated {self._cite('wang2020')}"
                )
            yield (
                "The matching weights were then calibrated to the covariates' means by entropy "
                f"balancing {self._cite('hainmueller2012')}{within}."
            )

    def _estimates(self, settings: dict[str, Any]) -> Iterator[str]:
        model = settings.get("outcome_model", "linear")
        if model == "linear":
            words = "linear regression"
        elif model == "flexible":
            words = (
                f"a regression with stepwise splines and interactions {self._cite('friedman1991')}"
            )
        else:
            words = f"{model} in each arm"
        if model != "linear":
            words += f", which was cross-fitted {self._cite('chernozhukov2018')}"
        yield (
            "Effects are weighted differences between the arms. We corrected them for the differences "
            f"that remained {self._cite('abadie2011')} by {words}."
        )
        yield f"Intervals use the standard errors of matching estimators {self._cite('abadie2006')}."
        cluster, strata = settings["cluster"], settings.get("survey_strata")
        if strata:
            units = f"sampling units in {cluster}" if cluster else "units"
            yield (
                f"Variances were linearised {self._cite('binder1983')} over the {units}, within the "
                f"strata of {strata}."
            )
        elif cluster:
            yield f"They allow for clustering by {cluster} {self._cite('bell2002')}."

    def _outcomes(self, outcomes: list[Summary]) -> Iterator[str]:
        if len(outcomes) > 1:
            yield (
                f"One set of groups served for {_series(own['outcome'] for own in outcomes)}, and a "
                "unit that lacked an outcome was left out of that estimate alone."
            )
        if binary := [
            own["outcome"] for own in outcomes if own["binary_outcome"] and "event" not in own
        ]:
            yield (
                f"For {_series(binary)} we estimated risk differences, and marginal risk and odds "
                "ratios with intervals by the delta method on the log scale."
            )
        for own in (own for own in outcomes if "event" in own):
            yield (
                f"For {own['outcome']}, the time to {own['event']}, risks and restricted mean "
                f"survival up to {own['horizon']:,.10g} come from weighted Kaplan-Meier curves "
                f"{self._cite('kaplan1958')}, and the marginal hazard ratio from a weighted Cox model "
                f"{self._cite('cox1972')}. Their corrections and standard errors use pseudo-values "
                f"{self._cite('andersen2010')} by the infinitesimal jackknife."
            )


def _score(settings: dict[str, Any]) -> str:
    if isinstance(settings["propensity"], str):
        return f"given as {settings['propensity']}"
    return "estimated by penalised logistic regression on all covariates"


def _importance(summary: Summary) -> Iterator[str]:
    settings, source, outcomes = (
        summary["settings"],
        summary["importance"],
        of_each_outcome(summary),
    )
    if source == "weights":
        weights = (f"{weight:g} for {name}" for name, weight in settings["weights"].items())
        yield f"Importance was fixed in advance, as {_series(weights)}."
        return
    if source not in _LEARNED:
        yield "The covariates did not predict the outcome, so all counted equally."
        return
    rows = count(summary["holdout_rows"], "row")
    where = {
        "none": "the matched rows themselves",
        "table": f"a separate holdout of {rows}",
        "crossfit": f"holdouts of about {rows} in rotation, whose results were pooled",
    }.get(settings["holdout"], f"a random holdout of {rows}, which were not matched")
    how = _LEARNED[source].format(learner=settings["learner"])
    yield f"Importance is the power to predict the outcome. It was learned by {how}, on {where}."
    if any("event" in own for own in outcomes):
        yield "A time to an event entered that model as its log-rank score, which allows for censoring."
    if len(outcomes) > 1:
        yield "It was averaged over the outcomes that the covariates predict."
