"""Choose the back end for a call, and open its data and its holdout there."""

import importlib.util
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from almostexact import limits
from almostexact.backends.backend import Backend
from almostexact.backends.engine import Engine
from almostexact.backends.memory import Memory
from almostexact.backends.preparation import Preparation
from almostexact.errors import InputError, option
from almostexact.options import EngineOptions, Options
from almostexact.reading import retyping
from almostexact.reading.frames import is_path, read_table, with_index
from almostexact.reading.read_options import ReadOptions
from almostexact.reading.table import Table

USUAL_LIMIT = {"duckdb": 4 * 10**9, "spark": 600 * 10**6}  # for the process, and for each task
_TAKES = {
    "memory": "a pandas, polars or Arrow table, or a path",
    "duckdb": "a DuckDB relation, or a path",
    "spark": "a Spark DataFrame, in Python",
}


def _native_engine(data: object) -> str | None:
    duckdb = sys.modules.get("duckdb")
    if duckdb and isinstance(data, duckdb.DuckDBPyRelation):
        return "duckdb"
    return "spark" if type(data).__module__.startswith("pyspark.sql") else None


def choose_engine(data: object, asked: EngineOptions) -> str:
    native = _native_engine(data) or "memory"
    chosen = asked.engine or native
    if chosen != native and not (chosen == "duckdb" and is_path(data)):
        raise InputError(
            f"{option('engine', chosen)} takes {_TAKES[chosen]}. Leave the option out, or convert "
            "the data."
        )
    if chosen == "memory" and asked.memory_limit is not None:
        raise InputError(f"{option('memory_limit')} needs {option('engine', 'duckdb')}.")
    if chosen == "duckdb":
        require_duckdb(option("engine", "duckdb"))
    return chosen


def require_duckdb(purpose: str) -> None:
    if importlib.util.find_spec("duckdb") is None:
        raise InputError(f"{purpose} needs DuckDB. Install almostexact with its extra, duckdb.")


def not_offered(engine: str, name: str, value: object, reason: str) -> InputError:
    spelled = option(name, list(value) if isinstance(value, tuple) else value)
    return InputError(
        f"The {engine} engine does not offer {spelled}: {reason}. Leave the option out."
    )


def open_data(
    data: Any, engine: str, limit: int | None, options: Options, reading: ReadOptions
) -> Backend:
    backend = _opened(data, engine, limit, reading, "the data")
    try:
        _answer_to(backend, [*options.columns, *reading.text])
        for name in reading.text if backend.table.file else ():
            backend.table.labels(name, f"The column in {option('text')}")
        backend.table = with_index(
            backend.table, [options.id, options.cluster, options.survey_strata]
        )
        names = retyping.doubtful_columns(backend.table)
        if options.covariates or options.fixed:
            names = [name for name in names if name in options.columns]
        seen = backend.fold(names, lambda table: _distinct(table, names), _either) if names else []
        _retype(
            backend,
            [c.name for c, rows in seen if retyping.needs_retyping(c, rows, options.binned)],
        )
    except BaseException:
        backend.close()
        raise
    return backend


def open_holdout(holdout: Any, data: Backend, limit: int | None, reading: ReadOptions) -> Backend:
    """It may be a table of the data's engine, or any table or file that fits in memory."""
    native = _native_engine(holdout)
    if native not in (None, data.name):
        raise InputError(
            "Give the holdout as a table of the same engine as the data, or as one in memory."
        )
    engine = native or ("duckdb" if data.name == "duckdb" and is_path(holdout) else "memory")
    own = reading.for_another_file() if data.table.file else reading
    backend = _opened(holdout, engine, limit, own, "the holdout")
    _answer_to(backend, data.table.frame.columns)
    _retype(backend, retyping.retyped_as_in(backend.table, data.table))
    return backend


def open_new_rows(rows: Any, seen: Table, reading: ReadOptions) -> Table:
    """In memory, and read as the study's own table was."""
    if native := _native_engine(rows):
        import pyarrow as pa

        from almostexact.reading.arrow import from_arrow

        table = from_arrow(rows.toArrow() if native == "spark" else pa.table(rows), "the new rows")
    else:
        table = read_table(rows, reading.for_another_file(), "the new rows")
    table = table.answering_to(seen.frame.columns)
    return retyping.retyped(table, retyping.retyped_as_in(table, seen))


def _opened(data: Any, engine: str, limit: int | None, reading: ReadOptions, name: str) -> Backend:
    if engine == "memory":
        return Memory(read_table(data, reading, name))
    limit = limit or USUAL_LIMIT[engine]
    if engine == "spark":
        from almostexact.backends.spark import Spark

        return Spark(data, name, limit)
    from almostexact.backends.duckdb import DuckDB
    from almostexact.backends.sources import Files, Relation

    source = Files(os.fspath(data), reading, limit // 2) if is_path(data) else Relation(data, name)
    return DuckDB(source.table, limit, source)


def _answer_to(backend: Backend, names: Sequence[str]) -> None:
    before, backend.table = backend.table.frame.columns, backend.table.answering_to(names)
    if isinstance(backend, Engine):
        pairs = zip(backend.table.frame.columns, before, strict=True)
        backend.preparation = Preparation(
            {name: stored for name, stored in pairs if name != stored}
        )


def _retype(backend: Backend, names: list[str]) -> None:
    backend.table = retyping.retyped(backend.table, names)
    if isinstance(backend, Engine):
        backend.preparation = replace(backend.preparation, retyped=tuple(names))


Distinct = list[tuple[pl.Series, int]]  # of each column: its values, and the rows that have one


def _distinct(table: Table, names: list[str]) -> Distinct:
    return [(table.frame[name].drop_nulls().unique(), table.frame[name].count()) for name in names]


def _either(one: Distinct, other: Distinct) -> Distinct:
    """Past the limit on levels, the values so far are evidence enough."""
    return [
        (a, m) if len(a) > limits.LEVELS else (pl.concat([a, b]).unique(), m + n)
        for (a, m), (b, n) in zip(one, other, strict=True)
    ]
