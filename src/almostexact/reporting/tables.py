"""The tables of a result. Those with a row for each unit or group are of the back end's own kind."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from almostexact.backends.backend import Backend
from almostexact.backends.engine import Engine
from almostexact.backends.memory import only_part
from almostexact.backends.partitioned import Partitioned
from almostexact.encoding.data import Covariate, EncodedRows
from almostexact.errors import InputError, listing, option
from almostexact.inference.outcome import GroupMoments
from almostexact.inference.weights import ARMS, Weights
from almostexact.matching.main_groups import MainGroups
from almostexact.options.checks import column_name
from almostexact.reading.table import make_room
from almostexact.runtime.arrays import Bools, Floats, Ints
from almostexact.study import Study

STATUSES = ("matched", "unmatched", "holdout", "excluded")
_STATUS = pl.Enum(STATUSES)  # while an engine moves it
GROUP_FIGURES = {
    "n_treated": pl.Int64,
    "n_control": pl.Int64,
    "n_main": pl.Int64,
    "loss": pl.Float64,
    "cate": pl.Float64,
    "se": pl.Float64,
}
_OF_GROUP = (
    "loss",
    "cate",
    "n_treated",
    "n_control",
)  # the figures that a unit takes from its group

Moments = Sequence[GroupMoments] | None  # of the outcome in each run, if there is one


def floats(name: str, values: Floats) -> pl.Series:
    return pl.Series(name, values, nan_to_null=True)


def give(study: Study, table: pl.DataFrame) -> Any:
    """A small table, in the kind of the caller's data if that is in memory."""
    return table if study.rows is None else study.design.backend.table.give(table)


def outcome_moments(study: Study, outcome: str | None = None) -> Partitioned[Moments] | None:
    if study.options.outcome is None:
        return None
    return study.estimation(outcome=outcome).outcome_moments[0]


def _on_engine(study: Study) -> bool:
    """An engine's tables have no order, and its names no letter case."""
    return isinstance(study.design.backend, Engine)


def _figures(main: MainGroups, moments: Moments) -> pl.DataFrame:
    counts, unknown = main.counts.astype(np.int64), np.full(main.size, np.nan)
    return pl.DataFrame(
        [
            pl.Series("group", main.numbers, pl.Int64),
            pl.Series("n_treated", counts[:, 1]),
            pl.Series("n_control", counts[:, 0]),
            pl.Series("n_main", main.main_counts),
            floats("loss", main.losses),
            floats(
                "cate", main.by_group(own.differences for own in moments) if moments else unknown
            ),
            floats("se", main.by_group(own.errors for own in moments) if moments else unknown),
        ]
    )


def _places(rows: EncodedRows, main: MainGroups) -> pl.Series:
    """Each row's main group among those of its partition, or null."""
    return pl.Series(rows.spread(main.of_row, -1)).replace(-1, None)


def units(study: Study, backend: Backend | None = None) -> Any:
    """Another `backend` with the same rows gives another kind of table."""
    design = study.design
    schema = {"row": pl.Int64, "treated": pl.Boolean, "status": _STATUS, "group": pl.Int64}
    schema |= {name: GROUP_FIGURES[name] for name in _OF_GROUP}
    weights = design.weights if _on_engine(study) else None
    schema |= {f"weight_{estimand}": pl.Float64 for estimand in (ARMS if weights else ())}
    frames = design.rows.map(_units, design.main_groups, outcome_moments(study), weights)
    return (backend or design.backend).unit_output(frames, schema, study.options.id)


def _units(
    rows: EncodedRows, main: MainGroups, moments: Moments, weights: Weights | None
) -> pl.DataFrame:
    places = _places(rows, main)
    columns = [
        pl.Series("row", rows.numbers),
        pl.Series("treated", rows.treated).scatter(np.flatnonzero(~rows.known), None),
        pl.Series("status", STATUSES, pl.String if weights is None else _STATUS).gather(
            rows.spread(main.statuses, 3)
        ),
        *(column.gather(places) for column in _figures(main, moments).select("group", *_OF_GROUP)),
    ]
    if weights is not None:
        columns += [
            pl.Series(f"weight_{e}", rows.spread(weights.for_estimand(e), 0.0)) for e in ARMS
        ]
    return pl.DataFrame(columns)


def group_schema(study: Study) -> dict[str, Any]:
    encoder = study.design.encoder
    renamed = make_room(encoder.names, ["group", *GROUP_FIGURES], _on_engine(study))
    values = {renamed.get(c.name, c.name): c.levels.dtype for c in encoder.covariates}
    return {"group": pl.Int64, **values, **GROUP_FIGURES}


def group_frames(
    study: Study, chosen: Partitioned[Ints] | None = None
) -> Partitioned[pl.DataFrame]:
    """Of the chosen groups in each partition, or of all that it lists."""
    return study.design.main_groups.map(
        _groups, outcome_moments(study), list(group_schema(study)), chosen
    )


def groups(study: Study) -> Any:
    return study.design.backend.output(group_frames(study), group_schema(study))


def _groups(
    main: MainGroups, moments: Moments, names: list[str], chosen: Ints | None
) -> pl.DataFrame:
    chosen = np.flatnonzero(main.listed) if chosen is None else chosen
    numbers, *figures = _figures(main, moments)[chosen]
    values = map(Covariate.decode, main.runs[0].data.covariates, main.codes(chosen))
    return pl.DataFrame(
        [c.alias(name) for name, c in zip(names, [numbers, *values, *figures], strict=True)]
    )


def matched_on(study: Study) -> Any:
    design, names = study.design, list(study.design.encoder.names)
    schema: dict[str, Any] = dict.fromkeys(names, pl.Boolean)
    if _on_engine(study):
        renamed = make_room(names, ["row"], any_case=True)
        schema = {"row": pl.Int64, **{renamed.get(name, name): pl.Boolean for name in names}}
    frames = design.rows.map(_matched_on, design.main_groups, list(schema))
    return design.backend.unit_output(frames, schema, None)


def _kept(main: MainGroups) -> Bools:
    """Included rows by covariates."""
    return main.by_row(~main.dropped(), False)


def _matched_on(rows: EncodedRows, main: MainGroups, names: list[str]) -> pl.DataFrame:
    columns = [rows.numbers, *rows.spread(_kept(main), False).T][-len(names) :]
    return pl.DataFrame(dict(zip(names, columns, strict=True)))


def covariates(study: Study) -> pl.DataFrame:
    if study.rows is None:
        assert study.results.summary is not None
        table = pl.DataFrame(study.results.summary["covariates"], infer_schema_length=None)
        return table.drop("^smd_.*$").cast({"share_matched_on": pl.Float64})
    design, own = study.design, study.design.encoder.covariates
    return pl.DataFrame(
        [
            pl.Series("covariate", design.encoder.names, pl.String),
            floats("loss", design.losses_alone),
            pl.Series("levels", [covariate.size for covariate in own]),
            floats("share_matched_on", design.counts.kept / (design.counts.matched or np.nan)),
            pl.Series("binned", [covariate.cuts is not None for covariate in own]),
            pl.Series("screened", design.screened),
        ]
    )


def weights(study: Study, estimand: str, outcome: str | None) -> Floats:
    design = study.design if outcome is None else study.estimation(outcome=outcome).design
    return design.by_input_row(design.weights.map(Weights.for_estimand, estimand), 0.0)


def pairs(study: Study) -> pl.DataFrame:
    if study.options.ratio is None:
        raise InputError(
            f"Groups overlap, so this study has no pairs. For disjoint sets, match with "
            f"{option('ratio', 1)}."
        )
    rows, groups = only_part(study.design.rows), only_part(study.design.runs[0]).groups
    columns = {
        "set": groups.of_row.astype(np.int64),
        "row": rows.included_numbers,
        "treated": rows.data.treated,
        "loss": groups.pair_losses,
    }
    members = pl.DataFrame(columns).filter(groups.of_row >= 0)
    return members.sort("set", ~pl.col("treated"), "loss", "row")


def matched_data(study: Study, estimand: str, given: dict[str, str]) -> tuple[Any, list[str]]:
    """The table, and warnings. `given` has the name for each of our columns."""
    design, names = study.design, {role: column_name(role, name) for role, name in given.items()}
    if len(set(names.values())) < len(names):
        raise InputError(f"{listing(map(option, names))} must name different columns.")
    schema = {name: pl.Float64 if role == "weight" else pl.Int64 for role, name in names.items()}
    own = design.weights.map(Weights.for_estimand, estimand)
    frames = design.rows.map(_weighted_rows, design.main_groups, own, list(schema))
    table, roles = design.backend.table, {name.lower(): role for role, name in names.items()}
    theirs = [name for name in table.frame.columns if name not in table.index]
    cautions = [
        f"In the matched data, {names[role]!r} is the matching's {role}, and your column {name!r} is "
        f'{renamed!r}. To keep your name, use matched_data({role}="match_{role}").'
        for name, renamed in make_room(theirs, list(schema), _on_engine(study)).items()
        if (role := roles.get(name.lower()))
    ]
    return design.backend.input_rows(frames, schema), cautions


def _weighted_rows(
    rows: EncodedRows, main: MainGroups, weights: Floats, names: list[str]
) -> pl.DataFrame:
    groups = pl.Series(main.by_row(main.numbers, -1), dtype=pl.Int64).replace(-1, None)
    columns = dict(zip(names, (rows.included_numbers, groups, weights, groups), strict=False))
    return pl.DataFrame(columns).filter(weights != 0)


def imputed(study: Study) -> pl.DataFrame:
    """The values of the first imputation, which is the one that the tables show."""
    if study.options.missing != "impute":
        raise InputError(
            f"Nothing was imputed. For that, match with {option('missing', 'impute')}."
        )
    design = study.design
    parts = design.backend.parts(design.rows.map(_imputed, design.main_groups), "Collecting")
    return pl.concat(parts).sort("row", maintain_order=True)


def _imputed(rows: EncodedRows, main: MainGroups) -> pl.DataFrame:
    kept, parts = _kept(main), []
    for j, covariate in enumerate(rows.data.covariates):
        gaps = np.flatnonzero(rows.data.codes[j] == covariate.size)
        columns = {
            "row": rows.included_numbers[gaps],
            "covariate": pl.Series([covariate.name] * len(gaps), dtype=pl.String),
            "value": covariate.decode(main.runs[0].data.codes[j, gaps]).cast(pl.String),
            "matched_on": kept[gaps, j],
        }
        parts.append(pl.DataFrame(columns))
    return pl.concat(parts)
