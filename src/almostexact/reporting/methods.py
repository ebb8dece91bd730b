"""A methods paragraph, and the settings that repeat a run."""

import shlex
from typing import Any

from almostexact import __version__
from almostexact.errors import as_argument, count, listing
from almostexact.matching.methods import METHODS
from almostexact.options import DESIGNS, Options
from almostexact.options.declaration import declared
from almostexact.reporting.findings import in_input
from almostexact.reporting.summary import Summary, of_each_outcome
from almostexact.reporting.text import inputs, stratum

_LEARNED = {
    "flexible": "one fit of a regression with stepwise splines and interactions",
    "ridge": "ridge regression in each arm",
    "learner": "refitting the learner ({learner}) in each arm, scored out of sample",
    "permutation": "permutation importance of the learner ({learner})",
    "stretch": "minimising the error of nearest-neighbour prediction in each arm",
}
_UNSAID = (  # options whose defaults go without saying
    *("design", "propensity", "balance", "outcome_model"),
    *("method", "learner", "missing", "replace", "min_matches", "screen"),
)
SEVERAL_ARMS = (
    "Effects on the controls were averaged over those that were matched in every comparison. Joint "
    "intervals use Sidak's (1967) correction."
)
_MODELS = ("learner", "outcome_model")


def paragraph(summary: Summary) -> str:
    settings, method = summary["settings"], METHODS[summary["method"]]
    names = [covariate["covariate"] for covariate in inputs(summary)]
    said = [
        f"We compared units with {summary['treatment']} = {summary['treated_label']} to those with "
        f"{summary['control_label']}, using {method.title} ({method.citation}) "
        f"{'with' if settings['replace'] else 'without'} replacement, in almostexact {__version__}.",
        f"The covariates were {listing(names, 40)}.",
        f"{_sets(settings) or method.description}, giving up at most {settings['max_loss']:.0%} of "
        "the covariates' importance.",
        _importance(summary),
    ]
    if own := stratum(summary):
        score = "estimated by penalised logistic regression on all covariates"
        if isinstance(settings["propensity"], str):
            score = f"given as {settings['propensity']}"
        said.append(
            f"Units were matched within {own['levels']} strata of the propensity score (Rosenbaum and "
            f"Rubin, 1984), which was {score}."
        )
    if settings["exact"]:
        said.append(f"Matches were always exact on {listing(settings['exact'], 40)}.")
    binned = [c["covariate"] for c in inputs(summary) if c["binned"]]
    if binned and not method.by_distance:
        said.append(f"Bins were used for {listing(binned, 40)}.")
    if aside := [c["covariate"] for c in summary["covariates"] if c["screened"]]:
        said.append(f"A screen for noise set aside {listing(aside, 40)}.")
    if settings["missing"] == "impute":
        said.append(
            "Missing covariates were multiply imputed, and estimates pooled by Rubin's rules."
        )
    treated, control = (
        f"{summary[f'matched_{arm}']:,} of all {in_input(summary, arm):,}"
        for arm in ("treated", "control")
    )
    said.append(f"We matched {treated} treated units, and {control} controls.")
    if settings.get("balance"):
        said.append("The weights were then calibrated by entropy balancing (Hainmueller, 2012).")
    if summary["effects"]:
        model = settings.get("outcome_model", "linear")
        model = {
            "linear": "regression",
            "flexible": "a cross-fitted regression with stepwise splines and interactions",
        }.get(model, f"a cross-fitted {model} in each arm")
        clustered = (
            f", and are robust to clustering by {settings['cluster']}"
            if settings["cluster"]
            else ""
        )
        said.append(
            f"Effects are corrected by {model} for what differences remain, with Abadie-Imbens "
            f"standard errors, which allow for the reuse of units{clustered}."
        )
    return " ".join([*said, *_on_outcomes(summary), *_on_the_survey(settings)])


def _sets(settings: dict[str, Any]) -> str | None:
    if not settings.get("ratio"):
        return None
    caliper, within = settings["caliper"], ""
    if isinstance(caliper, dict):
        widths = (f"{width:g} on {name}" for name, width in caliper.items())
        within = f" within calipers of {listing(widths, 40)}"
    elif caliper:
        within = f" within a caliper of {caliper:g} standard deviations of the propensity's logit"
    return (
        f"Each treated unit was given up to {count(settings['ratio'], 'control')} of its own{within}, "
        "by optimal matching (Rosenbaum, 1989) on the importance of the covariates on which they differ"
    )


def _on_outcomes(summary: Summary) -> list[str]:
    outcomes, said = of_each_outcome(summary), []
    if len(outcomes) > 1:
        said.append(
            f"One set of groups served for {listing((own['outcome'] for own in outcomes), 40)}, and a "
            "unit that lacks an outcome was left out of that estimate alone."
        )
    for own in (own for own in outcomes if "event" in own):
        said.append(
            f"For {own['outcome']}, the time to {own['event']}, risks and restricted mean survival up "
            f"to {own['horizon']:,.10g} come from weighted Kaplan-Meier curves, and the marginal "
            "hazard ratio from a weighted Cox model. Their corrections and standard errors use "
            "infinitesimal jackknife pseudo-values."
        )
    return said


def _on_the_survey(settings: dict[str, Any]) -> list[str]:
    said = []
    if settings.get("survey_weights"):
        said.append(
            f"The survey weights in {settings['survey_weights']} weighted the matched units, and the "
            "members within each group."
        )
    if settings.get("survey_strata"):
        said.append(f"Variances were linearised within the strata of {settings['survey_strata']}.")
    return said


def _importance(summary: Summary) -> str:
    settings, source = summary["settings"], summary["importance"]
    if source not in _LEARNED:
        return (
            "Importance was fixed in advance."
            if source == "weights"
            else "All covariates counted equally."
        )
    rows = count(summary["holdout_rows"], "row")
    where = {
        "none": "the matched rows themselves",
        "table": f"a separate holdout of {rows}",
        "crossfit": f"holdouts of about {rows} in rotation, whose results were pooled",
    }.get(settings["holdout"], f"a random holdout of {rows}, which were not matched")
    how = _LEARNED[source].format(learner=settings["learner"])
    return f"Importance was learned by {how}, on {where}."


def _settings(summary: Summary) -> dict[str, Any]:
    settings = summary["settings"]
    usual = {name: default for name, (default, _) in declared(Options).items()}
    usual |= DESIGNS[settings.get("design", "paper")]
    chosen = {
        name: value
        for name, value in settings.items()
        if (value != usual[name] if name in _UNSAID else value not in (None, []) or name == "bins")
    }
    chosen.pop("threads", None)
    holdout = {"none": False, "table": "HOLDOUT"}.get(chosen["holdout"], chosen["holdout"])
    return chosen | {"holdout": holdout}


def _is_estimator(name: str, value: object) -> bool:
    return name in _MODELS and "(" in str(value)


def python_call(summary: Summary) -> str:
    def written(name: str, value: object) -> str:
        as_code = _is_estimator(name, value) or (name, value) == ("holdout", "HOLDOUT")
        return str(value) if as_code else repr(value)

    lines = [f"    {name}={written(name, value)}," for name, value in _settings(summary).items()]
    source = repr(summary["file"]) if summary["file"] else "data"
    return "\n".join(["ae.match(", f"    {source},", *lines, ")"])


def command(summary: Summary) -> str | None:
    """None where no command could do the same."""
    settings = _settings(summary)
    if not summary["file"] or any(_is_estimator(*own) for own in settings.items()):
        return None
    flags = [f"almostexact match {shlex.quote(summary['file'])}"]
    for name, value in settings.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool) and name != "holdout":
            flags.append(f"--{'' if value else 'no-'}{flag}")
        else:
            flags.append(f"--{flag} {shlex.quote(as_argument(value))}")
    return " \\\n  ".join(flags)
