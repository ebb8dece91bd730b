"""Read CSV and its kin.

Polars reads a regular file. It pads short rows and drops leading zeros without a word, so its
result is used only when a count of the file's own bytes confirms it. Any other file goes through
the standard library's reader, which knows the line that each row is on.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
import polars as pl

from almostexact import limits
from almostexact.errors import InputError, count, option
from almostexact.reading import grid
from almostexact.reading.header import HEAD, Header, find_header
from almostexact.reading.raw import Raw
from almostexact.reading.read_options import ReadOptions
from almostexact.runtime import parallel

_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_HEAD_BYTES = 1 << 18
_BATCH_CELLS = 1 << 20
_INTEGER = re.compile(r"-?\d{1,15}")
_DECIMAL = re.compile(r"-?\d{1,15}(\.\d+)?([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")  # perhaps a whole number

Types = list[type[pl.DataType]]
Record = tuple[int, list[str]]  # the line on which a row starts, and its fields


class _Unfinished(InputError):
    """A block ends within a quoted field. That is an error only in the last block."""

    def __init__(self, line: int) -> None:
        super().__init__(_bad_quote(line))
        self.line = line


def read_delimited(
    blocks: Iterator[bytes], reading: ReadOptions, name: str, alone: bool
) -> Iterator[Raw]:
    """If one block is `alone` in the table, plain numbers are read as such, which is quicker."""
    data, delimiter = next(blocks), reading.delimiter
    while not _has_head(data) and (more := next(blocks, None)) is not None:
        data += more
    if declared := re.match(rb'"?sep=(.)"?\n', data):  # Excel's way to say it
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() - 1 :]
    with _long_fields():
        head = _head(data)
        delimiter = delimiter or _sniff(head)
        records = _sample(head, delimiter)
    header = find_header([fields for _, fields in records], reading, name, "line")
    rest = records[header.last + 1 :]
    first = rest[0][0] if rest else data.count(b"\n") + 2
    sample = [fields for _, fields in rest]
    regular = bool(sample) and delimiter != " " and {*map(len, sample)} == {len(header.names)}
    types: Types | None = None
    if regular:
        types = (
            _guessed(header, sample, delimiter, reading) if alone else [pl.String] * len(sample[0])
        )
    bodies = _bodies(chain([data], blocks), delimiter, first, len(header.names), types, name)
    notices = []
    if delimiter != "," and not reading.delimiter:
        notices.append(f"Fields are separated by {_NAMES.get(delimiter, repr(delimiter))}.")
    for table in grid.assemble(header, bodies, reading, name, "line"):
        yield Raw(table.noting(*notices), "CSV", delimiter)


def _bodies(
    blocks: Iterator[bytes], delimiter: str, first: int, width: int, types: Types | None, name: str
) -> Iterator[grid.Body]:
    """The rows from line `first` on. Lines that a block leaves undecided open the next one."""
    carried, top = b"", 1  # `top` is the number of the first line at hand
    for block, following in pairwise(chain(blocks, [None])):
        assert block is not None
        data = carried + block
        read = None if types is None else _read_regular(data, delimiter, first - top, types)
        if read is not None:
            body, lines, resume = read, first + np.arange(read.height), first + read.height
        else:
            with _long_fields():
                body, lines, resume = _read_any(
                    data, delimiter, (top, first), width, name, following is None
                )
        _check_fields(body, lines, name)
        yield body, lines
        if following is not None:
            undecided = top + data.count(b"\n") - resume
            carried = b"\n".join([b"", *data.rsplit(b"\n", undecided + 1)[-undecided - 1 :]])
            top, first = resume - 1, resume


@contextmanager
def _long_fields() -> Iterator[None]:
    previous = csv.field_size_limit(max(limits.FIELD, csv.field_size_limit()))
    try:
        yield
    finally:
        csv.field_size_limit(previous)


def _has_head(data: bytes) -> bool:
    return len(data) > _HEAD_BYTES and (data.count(b"\n") > 30 or len(data) > limits.LINE)


def _head(data: bytes) -> str:
    """Whole lines: a good many bytes of them, and enough of them if they are long."""
    end = data.find(b"\n", _HEAD_BYTES)
    while end >= 0 and data.count(b"\n", 0, end) < 30 and end < limits.LINE:
        end = data.find(b"\n", 2 * end)
    return (data if end < 0 else data[:end]).decode()


def _records(
    lines: Iterator[str], delimiter: str, strict: bool, start: int = 1
) -> Iterator[Record]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = start
    try:
        for fields in reader:
            yield line, fields
            line = start + reader.line_num
    except csv.Error as error:
        if "limit" in str(error):
            raise _too_long(f"line {line}") from None
        if "end of data" in str(error):
            raise _Unfinished(line) from None
        raise InputError(_bad_quote(line)) from None


def _bad_quote(line: int) -> str:
    return (
        f"Line {line} has a quotation mark that is never closed, or text right after a closing "
        'one. Within a quoted field, write a quotation mark twice ("").'
    )


def _too_long(place: str) -> InputError:
    return InputError(
        f"A field in {place} has over {limits.FIELD:,} characters, which is the limit. Shorten it, "
        "or look for a quotation mark that is never closed."
    )


def _sample(head: str, delimiter: str) -> list[Record]:
    return list(islice(_records(io.StringIO(head), delimiter, strict=False), HEAD))


def _sniff(head: str) -> str:
    """The delimiter that gives the most rows of one width, and then the widest."""

    def evidence(delimiter: str) -> tuple[int, int]:
        try:
            widths = Counter(
                len(fields) for _, fields in _sample(head, delimiter) if len(fields) > 1
            )
        except InputError:
            return 0, 0
        return max(
            ((rows + widths[width - 1], width) for width, rows in widths.items()), default=(0, 0)
        )

    found = {delimiter: evidence(delimiter) for delimiter in ",;\t|" if delimiter in head}
    most = max((rows for rows, _ in found.values()), default=0)
    if 2 * most < min(head.count("\n"), HEAD) and evidence(" ")[0] > most:
        return " "
    return max(
        (d for d in found if found[d][0] >= 0.9 * most), key=lambda d: found[d][::-1], default=","
    )


def _guessed(
    header: Header, sample: list[list[str]], delimiter: str, reading: ReadOptions
) -> Types:
    plain = delimiter != ";" and reading.decimal != ","
    return [
        _guess(column) if plain and not reading.verbatim(label) else pl.String
        for label, column in zip(header.names, zip(*sample, strict=True), strict=True)
    ]


def _read_regular(data: bytes, delimiter: str, skip: int, guessed: Types) -> pl.DataFrame | None:
    """The rows after `skip` lines, if each line is one whole row."""
    width, start = len(guessed), 0
    for _ in range(skip):
        start = data.index(b"\n", start) + 1
    if start == len(data):
        return None
    delimiters, breaks, padded = _count_marks(data, start, delimiter)
    rows = breaks + (not data.endswith(b"\n"))
    texts_only: Types = [pl.String] * width
    for types in [texts_only] if padded or guessed == texts_only else [guessed, texts_only]:
        try:
            schema: dict[str, Any] = {str(k): dtype for k, dtype in enumerate(types)}
            body = pl.read_csv(
                data, has_header=False, separator=delimiter, skip_lines=skip, schema=schema
            )
        except pl.exceptions.PolarsError:
            continue
        texts = [column for column in body if column.dtype == pl.String]
        if b'"' in data:
            if any(column.str.contains('["\n]').any() for column in texts):
                return None
            delimiters -= sum(
                int(column.str.count_matches(delimiter, literal=True).sum()) for column in texts
            )
        if body.height != rows or delimiters != rows * (width - 1):
            return None
        return body.with_columns(map(blank_to_null, texts))
    return None


def _guess(fields: tuple[str, ...]) -> type[pl.DataType]:
    filled = set(fields) - {""}
    if filled and all(map(_INTEGER.fullmatch, filled)):
        return pl.Int64
    if all(_THOUSANDS.fullmatch(field) for field in filled if "." in field):
        return pl.String
    return pl.Float64 if filled and all(map(_DECIMAL.fullmatch, filled)) else pl.String


def _count_marks(data: bytes, start: int, delimiter: str) -> tuple[int, int, bool]:
    """Count delimiters and line ends, and see whether any field starts like the code 01234."""
    octets = np.frombuffer(data, np.uint8)[start - 1 :]

    def part(span: tuple[int, int]) -> tuple[int, int, bool]:
        own = octets[span[0] : span[1] + 2]
        parting, size = own == ord(delimiter), span[1] - span[0]
        zeros = (own[1:-1] == 48) & (own[2:] - 48 < 10) & (parting[:-2] | (own[:-2] <= 34))
        return (
            int(np.count_nonzero(parting[:size])),
            int(np.count_nonzero(own[:size] == 10)),
            bool(zeros.any()),
        )

    counts = np.sum(
        parallel.each(part, parallel.spans(len(octets), 1 << 19), rows=len(octets) // 100), axis=0
    )
    return int(counts[0]), int(counts[1]) - 1, bool(counts[2])


def blank_to_null(column: pl.Series) -> pl.Series:
    blank = column.str.strip_chars() == ""
    return column.set(blank.fill_null(False), None) if blank.any() else column


def _read_any(
    data: bytes, delimiter: str, lines_at: tuple[int, int], width: int, name: str, last: bool
) -> tuple[pl.DataFrame, np.ndarray, int]:
    """The rows, their lines, and the line to go on from.

    `lines_at` has the number of the first line of `data`, and that of its first row.
    """
    top, first = lines_at
    resume = top + data.count(b"\n")
    spaces = re.escape(" \t".replace(delimiter, "")).encode()
    data = re.sub(b'"[%s]+(?=%s|\n|$)' % (spaces, re.escape(delimiter.encode())), b'"', data)
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n")
    notes: list[Record] = []

    def finished() -> Iterator[Record]:
        nonlocal resume
        try:
            yield from _records(islice(text, first - top, None), delimiter, True, first)
        except _Unfinished as error:
            if last:
                raise InputError(str(error)) from None
            resume = error.line

    records = _regular(finished(), width, name, notes)
    schema, frames, lines = dict.fromkeys(map(str, range(width)), pl.String), [], []
    while batch := list(islice(records, _BATCH_CELLS // width + 1)):
        columns = list(zip(*(fields for _, fields in batch), strict=True))
        frames.append(pl.DataFrame(columns, schema, orient="col"))
        lines += [line for line, _ in batch]
    if notes and not last:  # they are notes only if no row follows them
        resume = notes[0][0]
        lines = [line for line in lines if line < resume]
    body = pl.concat(frames)[: len(lines)] if frames else pl.DataFrame(schema=schema)
    return pl.DataFrame(list(map(blank_to_null, body))), np.array(lines, np.int64), resume


def _regular(
    records: Iterator[Record], width: int, name: str, notes: list[Record]
) -> Iterator[Record]:
    """Every row at the header's width. Only blank lines and closing `notes` may fall short."""
    for line, fields in records:
        if len(fields) < width and any(map(str.strip, fields)):
            if not grid.is_footnote(fields[0]) or 2 * len(fields) > width + 1:
                raise _ragged(line, len(fields), width, name)
            notes.append((line, fields))
            fields = [" ".join(fields)]
        elif any(map(str.strip, fields[width:])):
            raise _ragged(line, len(fields), width, name)
        elif notes and any(map(str.strip, fields[1:])):
            raise _ragged(notes[0][0], len(notes[0][1]), width, name)
        yield line, fields if len(fields) == width else (fields + [""] * width)[:width]


def _ragged(line: int, fields: int, width: int, name: str) -> InputError:
    remedy = (
        "Complete or remove that line"
        if fields < width
        else "Put fields that hold the separator in quotes"
    )
    return InputError(
        f"Line {line} of {name} has {count(fields, 'field')}, but the header has {width}. {remedy}, "
        f"or name the separator with {option('delimiter')}."
    )


def _check_fields(body: pl.DataFrame, lines: np.ndarray, name: str) -> None:
    for column in body.select(pl.col(pl.String)):
        if len(rows := (column.str.len_chars() > limits.FIELD).arg_true()):
            raise _too_long(f"line {lines[rows[0]]} of {name}")
