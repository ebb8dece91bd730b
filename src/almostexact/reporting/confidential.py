"""Keep values and labels that few units hold out of a confidential report."""

import numpy as np
import polars as pl

from almostexact.diagnostics.checks import QUOTING
from almostexact.encoding.sample import Covariate
from almostexact.reporting.summary import Summary
from almostexact.reporting.text import in_input

FEWEST_SHOWN = 10
WITHHELD = "(withheld)"


def confidential_summary(summary: Summary) -> Summary:
    """Of pooled labels and of values for missing, it is not known how many units hold each."""
    settings, labels = dict(summary["settings"]), {}
    pooled = any(notice.startswith("Controls are all rows") for notice in summary["notices"])
    for arm in ("treated", "control"):
        label = summary[f"{arm}_label"]
        if in_input(summary, arm) < FEWEST_SHOWN:
            label = WITHHELD
        elif arm == "control" and pooled:
            label = "any other value"
        elif arm == "treated" and ", " in label and settings["treated"] != label:
            label = WITHHELD
        labels[f"{arm}_label"] = label
    if labels["treated_label"] == WITHHELD and settings["treated"] is not None:
        settings["treated"] = WITHHELD
    if settings.get("na"):
        settings["na"] = [WITHHELD]
    warnings = [
        text.split(". ")[0] + "." if text.startswith(QUOTING) else text
        for text in summary["warnings"]
    ]
    return {**summary, **labels, "settings": settings, "warnings": warnings, "notices": []}


def public_levels(covariate: Covariate) -> pl.Series:
    """A bin's label gives away its ends, so bins are only numbered, unless all ends are common."""
    if covariate.values is None or covariate.cuts is None:
        return covariate.levels
    values, counts = np.unique(covariate.values[~np.isnan(covariate.values)], return_counts=True)
    inner = np.searchsorted(values, covariate.cuts)
    ends = np.clip([0, *(inner - 1), *inner, len(values) - 1], 0, len(values) - 1)
    if not len(values) or counts[ends].min() >= FEWEST_SHOWN:
        return covariate.levels
    size = covariate.size
    sides = {size - 1: " (highest)", 0: " (lowest)"}
    return pl.Series([f"bin {k + 1} of {size}{sides.get(k, '')}" for k in range(size)])
