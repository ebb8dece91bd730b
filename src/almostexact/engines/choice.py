"""Which engine a call uses, and what that engine cannot do."""

import importlib.util
import os
import re
import sys
from typing import Any

import polars as pl

from almostexact import limits
from almostexact.engines.post import Post, Source
from almostexact.errors import InputError, option
from almostexact.options import STOPS, Options, choice
from almostexact.reading.frames import is_path, read_table
from almostexact.reading.hints import Hints
from almostexact.reading.retyping import doubtful_columns, needs_retyping, retyped_as_in
from almostexact.reading.table import Table

ENGINES = ("memory", "duckdb", "spark")
_USUAL_LIMIT = {"duckdb": "4GB", "spark": "600MB"}  # for the process, and for each task
_LEAST_LIMIT = 1 << 20
_ONLY = {"method": "dame", "replace": True, "min_matches": 1, "cluster": None}


def _native_engine(data: object) -> str | None:
    duckdb = sys.modules.get("duckdb")
    if duckdb and isinstance(data, duckdb.DuckDBPyRelation):
        return "duckdb"
    return "spark" if type(data).__module__.startswith("pyspark.sql") else None


def choose_engine(data: object, engine: object, memory_limit: object) -> str:
    native = _native_engine(data)
    chosen = native or "memory" if engine is None else choice("engine", engine, ENGINES)
    if chosen != (native or "memory") and not (chosen == "duckdb" and is_path(data)):
        takes = {
            "memory": "a pandas, polars or Arrow table, or a path",
            "duckdb": "a DuckDB relation, or a path",
            "spark": "a Spark DataFrame, in Python",
        }
        raise InputError(
            f"{option('engine', chosen)} takes {takes[chosen]}. Leave the option out, or convert "
            "the data."
        )
    if chosen == "memory" and memory_limit is not None:
        raise InputError(f"{option('memory_limit')} needs {option('engine', 'duckdb')}.")
    if chosen == "duckdb" and importlib.util.find_spec("duckdb") is None:
        raise InputError(
            f"{option('engine', 'duckdb')} needs DuckDB. Install almostexact with its extra, duckdb."
        )
    return chosen


def check_supported(engine: str, options: Options, hints: Hints, data: object) -> None:
    settings = options.as_dict()
    refused = [(name, settings[name]) for name, only in _ONLY.items() if settings[name] != only]
    refused += [(name, settings[name]) for name in STOPS if settings[name] is not None]
    special = {"weights": "permutation", "holdout": "crossfit", "missing": "impute"}
    refused += [(name, value) for name, value in special.items() if settings[name] == value]
    refused += [("learner", settings["learner"])] * (not options.ridge)
    refused += [(name, value) for name, value in hints.given().items() if not is_path(data)]
    refused += [("threads", options.threads)] * (engine == "spark" and options.threads is not None)
    for name, value in refused:
        raise InputError(
            f"The {engine} engine does not offer "
            f"{option(name, list(value) if isinstance(value, tuple) else value)}. It covers DAME "
            "with replacement, with fixed weights or the ridge loss. Leave the option out, or "
            "match in memory."
        )


def _bytes(limit: object) -> int:
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", str(limit).lower())
    size = (
        0
        if found is None
        else float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")
    )
    if size < _LEAST_LIMIT:
        raise InputError(
            f"{option('memory_limit')} must be a size over 1MB, such as 4GB; not {limit!r}."
        )
    return int(size)


def start(engine: str, data: Any, memory_limit: object) -> Post:
    memory = _bytes(_USUAL_LIMIT[engine] if memory_limit is None else memory_limit)
    if engine == "duckdb":
        from almostexact.engines.on_duckdb import DuckDBPost

        return DuckDBPost(memory)
    if "connect" in type(data).__module__:
        raise InputError(
            "The spark engine needs a classic Spark session; Spark Connect is not supported."
        )
    from almostexact.engines.on_spark import SparkPost

    return SparkPost(data.sparkSession, memory)


def source(
    post: Post, data: Any, options: Options, hints: Hints, like: Source | None = None
) -> Source:
    """The data; or with `like`, the data's source, its separate holdout."""
    if like is not None:
        found = _opened(post, data, hints.for_another_file(), "the holdout")
        found.answer_to(like.blank.frame.columns)
        found.retype(retyped_as_in(found.blank, like.blank))
        return found
    found = _opened(post, data, hints, "the data")
    found.answer_to([*options.columns, *hints.text])
    for name in hints.text if found.blank.file else ():
        found.blank.labels(name, f"The column in {option('text')}")
    names = doubtful_columns(found.blank)
    if options.covariates or options.fixed:
        names = [name for name in names if name in options.columns]
    seen = post.fold(found, names, _distinct, _either) if names else None
    found.retype(
        [own.name for own, rows in seen or () if needs_retyping(own, rows, options.binned)]
    )
    return found


Distinct = list[tuple[pl.Series, int]]  # of each column: its values, and the rows that have one


def _distinct(chunk: Table) -> Distinct:
    return [(column.drop_nulls().unique(), column.count()) for column in chunk.frame]


def _either(one: Distinct, other: Distinct) -> Distinct:
    """Past the limit on levels, the values so far are evidence enough."""
    return [
        (a, m) if len(a) > limits.LEVELS else (pl.concat([a, b]).unique(), m + n)
        for (a, m), (b, n) in zip(one, other, strict=True)
    ]


def _opened(post: Any, data: Any, hints: Hints, name: str) -> Source:
    """A separate holdout may also be any table or file that fits in memory."""
    native = _native_engine(data)
    if native not in (None, post.name):
        raise InputError(
            f"Give {name} as a table of the same engine as the data, or as one in memory."
        )
    if post.name == "duckdb" and is_path(data):
        return post.open(os.fspath(data), hints)
    if native is None:
        frame = read_table(data, hints, name).frame
        data = frame.with_columns(pl.col(pl.Enum, pl.Categorical).cast(pl.String))
    return post.wrap(data, name)
