"""The tables that go into a paper: Table 1, and the effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from almostexact.comparisons import Comparisons
from almostexact.errors import InputError, listing
from almostexact.inference.effects import estimate_text, interval_text, p_text
from almostexact.inference.questions import Question
from almostexact.reporting import table1
from almostexact.reporting.document import Grid, Section
from almostexact.reporting.exports import WRITERS
from almostexact.reporting.findings import as_effect
from almostexact.reporting.summary import Summary, of_each_outcome, summary_of
from almostexact.study import Study

TABLES = ("table1", "effects")
_SCHEMA = {
    **dict.fromkeys(["outcome", "measure", "scale", "estimand"], pl.String),
    "n": pl.Int64,
    **dict.fromkeys(["estimate", "se", "ci_low", "ci_high", "p_value"], pl.Float64),
    **dict.fromkeys(["unadjusted", "horizon"], pl.Float64),
    "note": pl.String,
}


def exported(
    whole: Study | Comparisons,
    ending: str,
    names: Sequence[str],
    estimand: str,
    median: Sequence[str] | None,
) -> bytes:
    """A study without an outcome has only Table 1."""
    if ending.lower() not in WRITERS:
        raise InputError(
            f"The file's name must end in one of {listing(WRITERS)}, which chooses its format; not in "
            f"{ending!r}."
        )
    sections = baseline(whole, estimand, median) if "table1" in names else []
    if "effects" in names and (whole.options.outcome is not None or not sections):
        (whole if isinstance(whole, Study) else whole.studies[0]).require_outcome(
            "The table of effects"
        )
        sections.append(effects_section(whole))
    return WRITERS[ending.lower()](sections)


def baseline(
    whole: Study | Comparisons, estimand: str, median: Sequence[str] | None = None
) -> list[Section]:
    if isinstance(whole, Study):
        return [table1.section(whole, estimand, median)]
    each = [table1.section(study, estimand, median) for study in whole.studies]
    return [
        replace(own, title=f"{own.title}, for the arm {label}")
        for label, own in zip(whole.labels, each, strict=True)
    ]


def _measure(summary: Summary, scale: str) -> str:
    name = {
        "difference": "Risk difference" if "scales" in summary else "Difference in means",
        "ratio": "Risk ratio",
        "odds": "Odds ratio",
        "hazard": "Hazard ratio",
        "rmst": "Difference in mean survival",
    }[scale]
    timed = "horizon" in summary and scale != "hazard"
    return f"{name} up to {summary['horizon']:,.10g}" if timed else name


def _entries(study: Study) -> list[dict[str, Any]]:
    return [
        entry | {"outcome": own["outcome"], "measure": _measure(own, scale), "scale": scale}
        for own in of_each_outcome(summary_of(study))
        for scale, entries in {"difference": own["effects"], **own.get("scales", {})}.items()
        for entry in entries.values()
    ]


def effects(whole: Study | Comparisons) -> pl.DataFrame:
    """Every outcome, scale and estimand. With several arms, the ATCs are for the same controls."""
    if isinstance(whole, Study):
        return pl.DataFrame(_entries(whole), _SCHEMA)
    each = [_entries(study) for study in whole.studies]
    for place, first in enumerate(each[0]):
        if first["estimand"] == "atc":
            adjusted, plain = (
                whole.effects(
                    Question("atc", adjust, first["scale"], first["horizon"]), first["outcome"]
                )
                for adjust in (True, False)
            )
            rows = adjusted.with_columns(unadjusted=plain["estimate"]).to_dicts()
            for entries, row in zip(each, rows, strict=True):
                entries[place] = first | row
    return whole.stacked([pl.DataFrame(entries, _SCHEMA) for entries in each])


def effects_section(whole: Study | Comparisons) -> Section:
    table, several = effects(whole), isinstance(whole, Comparisons)
    labels = whole.labels if isinstance(whole, Comparisons) else [""]
    rows, notes, above = [], [], ("", "", "")
    for k, entry in enumerate(table.to_dicts()):
        effect = as_effect(entry, adjusted=True, level=0.95)
        own = labels[k * len(labels) // table.height], entry["outcome"], entry["measure"]
        words = ["" if own[: j + 1] == above[: j + 1] else own[j] for j in range(not several, 3)]
        estimate, unadjusted = (
            "-" if entry[key] is None else estimate_text(effect, entry[key])
            for key in ("estimate", "unadjusted")
        )
        p_value = "-" if effect.se is None else p_text(effect.p_value).removeprefix("= ")
        figures = [f"{effect.n:,}", unadjusted, estimate, interval_text(effect), p_value]
        rows.append([*words, effect.estimand.upper(), *figures])
        notes += [effect.note] if effect.note else []
        above = own
    names = ["Arm", "Outcome", "Measure"][not several :]
    header = [*names, "Effect", "Units", "Unadjusted", "Adjusted", "95% interval", "p"]
    note = (
        "ATT: the effect on the treated; ATC: on the controls; ATE: on all units. Both estimates use "
        "the matching weights. The adjusted one is also corrected by an outcome model, and the "
        "interval and p are for it."
    )
    if several:
        note += " The ATCs are all for the same controls. Each interval holds for one arm alone."
    grid = Grid(header, rows, len(names) + 1)
    return Section(
        f"Estimated effects of {whole.options.treatment}", [grid, note, *dict.fromkeys(notes)]
    )
