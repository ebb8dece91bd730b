"""A methods paragraph, and the settings that repeat a run."""

import shlex
from typing import Any

from almostexact import __version__
from almostexact.errors import as_argument, count, listing
from almostexact.matching.methods import METHODS
from almostexact.options import Options
from almostexact.options.declaration import declared
from almostexact.reporting.summary import Summary
from almostexact.reporting.text import in_input

_LEARNED = {
    "ridge": "ridge regression in each arm",
    "learner": "refitting the learner ({learner}) in each arm, scored out of sample",
    "permutation": "permutation importance of the learner ({learner})",
    "stretch": "minimising the error of nearest-neighbour prediction in each arm",
}
_USUAL = {  # defaults that go without saying
    name: declared(Options)[name][0]
    for name in ("method", "learner", "missing", "replace", "min_matches", "screen")
}


def paragraph(summary: Summary) -> str:
    settings, method = summary["settings"], METHODS[summary["method"]]
    names = [covariate["covariate"] for covariate in summary["covariates"]]
    said = [
        f"We compared units with {summary['treatment']} = {summary['treated_label']} to those with "
        f"{summary['control_label']}, using {method.title} ({method.citation}) "
        f"{'with' if settings['replace'] else 'without'} replacement, in almostexact {__version__}.",
        f"The covariates were {listing(names, 40)}.",
        f"{method.description}, giving up at most {settings['max_loss']:.0%} of the covariates' "
        "importance.",
        _importance(summary),
    ]
    if settings["exact"]:
        said.append(f"Matches were always exact on {listing(settings['exact'], 40)}.")
    binned = [c["covariate"] for c in summary["covariates"] if c["binned"]]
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
    if summary["effects"]:
        clustered = (
            f", and are robust to clustering by {settings['cluster']}"
            if settings["cluster"]
            else ""
        )
        said.append(
            "Effects are corrected by regression for what differences remain, with Abadie-Imbens "
            f"standard errors, which allow for the reuse of units{clustered}."
        )
    return " ".join(said)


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
    chosen = {k: v for k, v in summary["settings"].items() if v not in (None, []) or k == "bins"}
    chosen = {
        k: v for k, v in chosen.items() if k != "threads" and (k not in _USUAL or v != _USUAL[k])
    }
    holdout = {"none": False, "table": "HOLDOUT"}.get(chosen["holdout"], chosen["holdout"])
    return chosen | {"holdout": holdout}


def python_call(summary: Summary) -> str:
    def written(name: str, value: object) -> str:
        estimator = name == "learner" and value != "boosting"
        return str(value) if estimator or (name, value) == ("holdout", "HOLDOUT") else repr(value)

    lines = [f"    {name}={written(name, value)}," for name, value in _settings(summary).items()]
    source = repr(summary["file"]) if summary["file"] else "data"
    return "\n".join(["ae.match(", f"    {source},", *lines, ")"])


def command(summary: Summary) -> str | None:
    """None where no command could do the same."""
    settings = _settings(summary)
    if not summary["file"] or settings.get("learner", "boosting") != "boosting":
        return None
    flags = [f"almostexact match {shlex.quote(summary['file'])}"]
    for name, value in settings.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool) and name != "holdout":
            flags.append(f"--{'' if value else 'no-'}{flag}")
        else:
            flags.append(f"--{flag} {shlex.quote(as_argument(value))}")
    return " \\\n  ".join(flags)
