"""The call and the command that repeat a run."""

import shlex
from typing import Any

from almostexact.errors import as_argument
from almostexact.options import DESIGNS, Options
from almostexact.options.declaration import declared
from almostexact.reporting.summary import Summary

_UNSAID = (  # options whose defaults go without saying
    *("design", "propensity", "balance", "outcome_model"),
    *("method", "learner", "missing", "replace", "min_matches", "screen"),
)
_MODELS = ("learner", "outcome_model")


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
