"""Keep values and labels that few units hold out of a confidential report."""

import polars as pl

from almostexact.diagnostics.checks import QUOTING
from almostexact.encoding.data import Covariate
from almostexact.inference.design import Design
from almostexact.inference.subgroups import Subgroups
from almostexact.reporting.findings import in_input
from almostexact.reporting.summary import Summary
from almostexact.runtime.arrays import Ints

FEWEST_SHOWN = 10
WITHHELD = "(withheld)"
_VALUE = pl.col("value")
_AT_AN_END = _VALUE.eq(_VALUE.min().over("bin")) | _VALUE.eq(_VALUE.max().over("bin"))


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
    if labels["control_label"] == WITHHELD and settings.get("control") is not None:
        settings["control"] = WITHHELD
    if settings.get("na"):
        settings["na"] = [WITHHELD]
    warnings = [
        text.split(". ")[0] + "." if text.startswith(QUOTING) else text
        for text in summary["warnings"]
    ]
    return {**summary, **labels, "settings": settings, "warnings": warnings, "notices": []}


def public_levels(design: Design, subgroups: Subgroups) -> pl.Series:
    """A bin's label gives away its ends, so bins are only numbered, unless all ends are common."""
    covariate = subgroups.covariate
    ends = pl.concat(design.backend.parts(subgroups.rows.map(_ends_of_bins), "Checking the bins"))
    if (ends.filter(_AT_AN_END).group_by("value").agg(pl.sum("len"))["len"] >= FEWEST_SHOWN).all():
        return covariate.levels
    size = covariate.size
    sides = {size - 1: " (highest)", 0: " (lowest)"}
    return pl.Series([f"bin {k + 1} of {size}{sides.get(k, '')}" for k in range(size)])


def _ends_of_bins(coded: tuple[Covariate, Ints]) -> pl.DataFrame:
    """Each bin's least and greatest value in one partition, and the rows that have them."""
    frame = pl.DataFrame({"bin": coded[1], "value": coded[0].values}).drop_nans()
    return frame.filter(_AT_AN_END).group_by("bin", "value").len()
