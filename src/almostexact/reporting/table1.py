"""Table 1: each covariate by arm, before and after matching."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from almostexact.diagnostics.balance import MISSING_LEVEL
from almostexact.diagnostics.descriptions import (
    AFTER,
    BEFORE,
    MOST_SAMPLED,
    Description,
    Descriptions,
    Sample,
    quantiles,
)
from almostexact.encoding.arms import shown
from almostexact.errors import InputError, option, suggestion
from almostexact.reporting.document import Grid, Section
from almostexact.study import Study

MOST_LEVELS = 20
SKEWED = 2.0  # the skewness past which a quantity is given by its median
_CELLS = {
    "treated_before": (BEFORE, 1),
    "control_before": (BEFORE, 0),
    "treated_after": (AFTER, 1),
    "control_after": (AFTER, 0),
}
_SCHEMA = {
    **dict.fromkeys(["covariate", "label", "level", "statistic"], pl.String),
    **dict.fromkeys(["treated_before", "control_before"], pl.String),
    "smd_before": pl.Float64,
    **dict.fromkeys(["treated_after", "control_after"], pl.String),
    "smd_after": pl.Float64,
}
_YES_OR_NO = ({"0", "1"}, {"no", "yes"}, {"false", "true"})

Line = dict[str, Any]


def described(study: Study, estimand: str) -> Descriptions:
    known = study.results.descriptions
    if estimand not in known:
        known[estimand] = Descriptions(study.design, estimand)
    return known[estimand]


def table1(study: Study, estimand: str, median: Sequence[str] | None = None) -> pl.DataFrame:
    found = described(study, estimand)
    samples = found.samples(_by_median(study, found, median))
    lines = [{"label": "Units", "statistic": "n", **_cells(found.units, "{:,}")}]
    if not np.allclose(found.effective, found.units):
        lines.append(
            {"label": "Effective units", "statistic": "n", **_cells(found.effective, "{:,.0f}")}
        )
    for own in found.covariates:
        name = own.covariate.name
        if own.powers is None:
            its = list(_levels(study, own))
        else:
            its = [_quantity(own, samples.get(name), column_type(study, name))]
        its[0] |= dict(zip(("smd_before", "smd_after"), own.differences.tolist(), strict=True))
        if own.covariate.has_missing:
            missing = _cells(own.counts[..., -1], "{:,.0f}")
            its.append({"level": MISSING_LEVEL, "statistic": "n", **missing})
        label = study.source.variable_labels.get(name, name)
        lines += [{"covariate": name, "label": label, **line} for line in its]
    return pl.DataFrame(lines, _SCHEMA).fill_nan(None)


def column_type(study: Study, name: str) -> pl.DataType:
    return study.design.backend.table.frame.schema[name]


def _by_median(study: Study, found: Descriptions, given: Sequence[str] | None) -> list[str]:
    """Dates and durations always are."""
    quantities = {own.covariate.name: own for own in found.covariates if own.powers is not None}
    for name in given or ():
        if name not in quantities:
            hint = (
                suggestion(name, list(quantities), "quantities") if quantities else "Leave it out."
            )
            raise InputError(
                f"{option('median')} names {name!r}, which is not a quantity among the "
                f"covariates. {hint}"
            )
    return [
        name
        for name, own in quantities.items()
        if column_type(study, name).is_temporal()
        or (abs(own.skewness) > SKEWED if given is None else name in given)
    ]


def _cells(values: np.ndarray, form: str) -> Line:
    return {name: form.format(values[cell]) for name, cell in _CELLS.items()}


def _quantity(own: Description, samples: list[list[Sample]] | None, dtype: pl.DataType) -> Line:
    spread = float(np.nan_to_num(own.deviations[BEFORE]).max())
    if samples is None:
        means, deviations = own.means, own.deviations
        return {"statistic": "mean (SD)"} | {
            name: f"{_number(means[cell], spread)} ({_number(deviations[cell], spread)})"
            for name, cell in _CELLS.items()
        }
    line = {"statistic": "median (IQR)"}
    quartiles = {
        name: quantiles(samples[stage][arm], (0.5, 0.25, 0.75))
        for name, (stage, arm) in _CELLS.items()
    }
    _, low, high = np.nan_to_num(quartiles["control_before"])
    whole = all(value % 1 == 0 for values in quartiles.values() for value in values)
    spread = 100 if whole else 3 * (high - low or spread)
    for name, values in quartiles.items():
        texts = [
            moment_text(value, dtype) if dtype.is_temporal() else _number(value, spread)
            for value in values
        ]
        line[name] = "{} ({} to {})".format(*texts)
    return line


def _number(value: float, spread: float) -> str:
    """To the decimals that give the spread three digits."""
    if math.isnan(value):
        return "-"
    if not 1e-6 < spread < 1e12:
        return f"{value:.6g}"
    return f"{value:z,.{max(2 - math.floor(math.log10(spread)), 0)}f}"


def moment_text(value: float, dtype: pl.DataType) -> str:
    """A date, time or duration, from the number that stands for it, without parts of a second."""
    if math.isnan(value):
        return "-"
    text = str(pl.Series([round(value)]).cast(dtype)[0])
    return text if text.startswith("0:00:00.") else re.sub(r"\.\d+", "", text)


def level_names(study: Study, own: Description) -> list[str]:
    labels = study.source.value_labels.get(own.covariate.name, {})
    return [labels.get(level, shown(level)) for level in own.covariate.levels]


def commonest(own: Description, most: int) -> np.ndarray:
    """The codes of those levels, in their own order."""
    return np.sort(np.argsort(-own.counts[BEFORE, :, :-1].sum(axis=0), kind="stable")[:most])


def _levels(study: Study, own: Description) -> Iterator[Line]:
    """Of no and yes, only yes has a line."""
    names, counts, shares = level_names(study, own), own.counts[..., :-1], own.shares

    def line(level: str, codes: Any) -> Line:
        units, share = counts[..., codes].sum(axis=-1), shares[..., codes].sum(axis=-1)
        return {"level": level, "statistic": "n (%)"} | {
            name: "-"
            if math.isnan(share[cell])
            else f"{units[cell]:,.0f} ({100 * share[cell]:.1f})"
            for name, cell in _CELLS.items()
        }

    folded = [name.lower() for name in names]
    if len(names) == 2 and set(folded) in _YES_OR_NO:
        yes = folded.index(max(folded))
        yield line(names[yes], [yes])
        return
    if not names:
        yield {"statistic": "n (%)", **dict.fromkeys(_CELLS, "-")}
    codes = commonest(own, MOST_LEVELS)
    yield from (line(names[code], [code]) for code in codes)
    if len(rest := np.setdiff1d(np.arange(len(names)), codes)):
        yield line(f"({len(rest):,} other levels)", rest)


def section(study: Study, estimand: str, median: Sequence[str] | None = None) -> Section:
    """As a journal prints it, with the levels under their covariate."""
    table = table1(study, estimand, median).with_columns(
        pl.col("^smd_.*$").map_elements("{:.3f}".format, pl.String)
    )
    figures, rows, indented = list(_SCHEMA)[4:], list[list[str]](), set()
    for part in table.partition_by("covariate", "label"):
        first, *others = part.to_dicts()
        cells = [first[name] or "" for name in figures]
        title = f"{first['label']}, {first['statistic']}"
        if any(line["level"] != MISSING_LEVEL for line in others):
            differences = [first[name] if name.startswith("smd") else None for name in figures]
            cells = [cell or "" for cell in differences]
            others.insert(0, first | {"smd_before": None, "smd_after": None})
        elif first["level"] is not None:
            title = f"{first['label']} = {first['level']}, {first['statistic']}"
        rows.append([title, *cells])
        for line in others:
            indented.add(len(rows))
            rows.append([line["level"], *(line[name] or "" for name in figures)])
    spans = [("", 1), ("Before matching", 3), ("After matching", 3)]
    grid = Grid(["", *["Treated", "Control", "SMD"] * 2], rows, 1, spans, frozenset(indented))
    return Section(
        "Characteristics before and after matching", [grid, _note(study, estimand, table)]
    )


def _note(study: Study, estimand: str, table: pl.DataFrame) -> str:
    options, (control, treated) = study.options, study.design.encoder.labels
    said = [
        f"Treated: {options.treatment} = {treated}. Control: {options.treatment} = {control}.",
        f"After matching, units are weighted for the {estimand.upper()}"
        f"{', with calibration' if options.balance else ''}, and weighted counts are rounded.",
    ]
    if options.survey_weights:
        said.append(f"Both stages use the survey weights in {options.survey_weights}.")
    if (table["level"] == MISSING_LEVEL).any():
        said.append("The other figures are of the values that were observed.")
    if (table["statistic"] == "median (IQR)").any():
        said.append("IQR: interquartile range.")
        if described(study, estimand).sampled:
            said.append(f"Quartiles are from about {MOST_SAMPLED:,} random units of each arm.")
    said.append(
        "SD: standard deviation. SMD: absolute standardised mean difference, over the arms' pooled "
        "spread; for several levels, that of Yang and Dalton (2012)."
    )
    return " ".join(said)
