"""Read JSON: a record on each line, or one document in any of the usual shapes of a table."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from almostexact.errors import InputError, listing, option
from almostexact.reading.naming import named_table
from almostexact.reading.raw import Raw
from almostexact.reading.read_options import ReadOptions, fold
from almostexact.reading.sheet import cell_column, sheet_table
from almostexact.reading.table import Table

START = re.compile(rb'\s*(\[\s*[\[{\]]|\{\s*["}])')


def read_json(blocks: Iterator[bytes], reading: ReadOptions, name: str) -> Iterator[Raw]:
    first = next(blocks)
    opening, _, rest = first.lstrip().partition(b"\n")
    if not (opening.rstrip().endswith(b"}") and rest.lstrip().startswith(b"{")):
        document = _parsed(b"".join([first, *blocks]), 1, name)
        yield Raw(_from_document(document, reading, name), "JSON")
        return
    top = 1
    for block in chain([first], blocks):
        lines = {top + k: line for k, line in enumerate(block.split(b"\n")) if line.strip()}
        records = [_parsed(line, number, name) for number, line in lines.items()]
        table = _from_records(records, reading, name)
        yield Raw(replace(table, lines=np.array(list(lines), np.int64), line_word="line"), "JSON")
        top += block.count(b"\n")


def _parsed(text: bytes, line: int, name: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        line += getattr(error, "lineno", 1) - 1
        cause = getattr(error, "msg", "too long or too deep")
        raise InputError(
            f"Line {line} of {name} is not valid JSON ({cause}). Correct it, or export the data again."
        ) from None


def _no_table(name: str) -> InputError:
    return InputError(
        f'{name} is JSON, but holds no table. Write a record for each unit, as in [{{"age": 30}}].'
    )


def _from_document(document: Any, reading: ReadOptions, name: str) -> Table:
    if isinstance(document, list):
        if not document or not all(isinstance(row, list) for row in document):
            return _from_records(document, reading, name)
        if len(set(map(len, document))) > 1:
            raise InputError(
                f"The rows of {name} differ in length. Give each a value for every column."
            )
        return replace(sheet_table(document, [], reading, name), line_word="row")
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        rows = document["data"]
        if all(isinstance(row, list) for row in rows):
            return _from_document([document["columns"], *rows], reading, name)
    if lists := dict(_lists_of_records(document, "")):
        marked = {key: rows for key, rows in lists.items() if _has_treatment(rows[0], reading)}
        if len(marked or lists) > 1:
            raise InputError(
                f"{name} holds several tables: {listing(marked or lists)}. Save the one to use alone."
            )
        key, records = (marked or lists).popitem()
        return _from_records(records, reading, name).noting(f"Read the records under {key!r}.")
    values = list(document.values())
    if all(isinstance(own, list) for own in values) and len(set(map(len, values))) == 1:
        return _from_columns(document, reading, name)
    if not values or not all(isinstance(own, dict) for own in values):
        raise _no_table(name)
    by_column = _has_treatment(document, reading) or (
        not _has_treatment(values[0], reading) and len(values) < len(values[0])
    )
    if not by_column:
        return _from_records(values, reading, name)
    keys = dict.fromkeys(chain.from_iterable(values))
    return _from_columns(
        {n: [own.get(k) for k in keys] for n, own in document.items()}, reading, name
    )


def _has_treatment(record: dict[str, Any], reading: ReadOptions) -> bool:
    return reading.treatment is not None and fold(reading.treatment) in map(fold, record)


def _lists_of_records(document: dict[str, Any], above: str) -> Iterator[tuple[str, list[Any]]]:
    for key, value in document.items():
        if isinstance(value, dict):
            yield from _lists_of_records(value, f"{above}{key}.")
        elif isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
            yield above + key, value


def _flat(record: dict[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{above}{key}.")
        else:
            yield above + key, value


def _from_records(records: Sequence[Any], reading: ReadOptions, name: str) -> Table:
    if not all(isinstance(record, dict) for record in records):
        raise _no_table(name)
    rows = [dict(_flat(record)) for record in records]
    names = dict.fromkeys(chain.from_iterable(rows))
    return _from_columns({key: [row.get(key) for row in rows] for key in names}, reading, name)


def _from_columns(columns: dict[str, list[Any]], reading: ReadOptions, name: str) -> Table:
    typed = [cell_column(cells, reading.verbatim(key), reading) for key, cells in columns.items()]
    problems = {
        key: f"Column {key!r} holds lists, which cannot be matched on. Leave it out of "
        f"{option('covariates')}, or keep it as labels with {option('text', [key])}."
        for key, cells in columns.items()
        if not reading.verbatim(key) and any(isinstance(cell, list | dict) for cell in cells)
    }
    table = named_table(list(columns), typed, name)
    lines = np.arange(table.frame.height) + 1
    return replace(table, problems=problems, lines=lines, line_word="record")
