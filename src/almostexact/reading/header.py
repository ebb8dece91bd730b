"""Find the header in a grid of cells: below any titles, and of one row or of several."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from almostexact import limits
from almostexact.errors import InputError, count, listing, shorten
from almostexact.reading.read_options import ReadOptions, fold
from almostexact.reading.spellings import MISSING

HEAD = 200  # rows that are searched for the header
_MOST_EXTRA = 3  # rows of labels, units or types below the names
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))
_PANDAS_BLANK = re.compile(r"Unnamed: \d+_level_\d+")
_FIGURES = re.compile(r"\W*\d[\d\W]*([eE][-+]?\d+)?")  # a number, a date or a time

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    last: int  # its last row, among the rows given
    names: list[str]
    notices: tuple[str, ...]


def tidy_name(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).split())


def find_header(rows: Rows, reading: ReadOptions, name: str, unit: str) -> Header:
    """The rows that name the columns. `unit` is the word for a row of this kind of file."""
    first = last = _main_row(rows, reading.treatment, name)
    names = _names(rows, first)
    data = [row for row in rows[first + 1 :] if len(row) == len(names) and any(map(str.strip, row))]
    skipped = []
    if first and _completes(above := _tidy(rows[first - 1]), names, data, reading):
        names, first = _joined(above, names, reading), first - 1
    for row in rows[last + 1 : last + 1 + _MOST_EXTRA]:
        if len(row) != len(names) or not _is_heading(row, names, data, reading):
            break
        last += 1
        if last == first + 1 and _refines(_tidy(row), names, reading):
            names = _joined(names, _tidy(row), reading)
        else:
            skipped.append(row)
    notices = []
    if len(skipped) < last - first:
        notices.append(f"The header has two {unit}s, which were joined.")
    if skipped:
        notices.append(
            f"{count(len(skipped), unit)} of labels or units below the header skipped, from the one "
            f"with {_sample(skipped[0])}."
        )
    if titles := sum(any(map(str.strip, row)) for row in rows[:first]):
        verb = "was" if titles == 1 else "were"
        notices.insert(0, f"{count(titles, unit)} above the header {verb} skipped.")
    return Header(last, names, tuple(notices))


def _tidy(row: Sequence[str]) -> list[str]:
    names = map(tidy_name, row)
    return ["" if _PANDAS_BLANK.fullmatch(name) else name for name in names]


def _sample(row: Sequence[str]) -> str:
    return listing((repr(shorten(cell, 20)) for cell in _tidy(row) if cell), 2)


def _has_treatment(names: Sequence[str], reading: ReadOptions) -> bool:
    return reading.treatment is not None and fold(reading.treatment) in map(fold, names)


def _main_row(rows: Rows, treatment: str | None, name: str) -> int:
    """The first row that names the columns in use below it."""
    filled = [{k for k, cell in enumerate(row) if cell.strip()} for row in rows]
    if not any(filled):
        raise InputError(f"There are no rows in {name}: the file is empty.")
    widest = max(map(len, filled))
    if max(map(len, rows)) > limits.COLUMNS:
        raise InputError(
            f"{name} has over {limits.COLUMNS:,} columns, which is the limit. Remove some."
        )
    width = Counter(
        len(row) for row, cells in zip(rows, filled, strict=True) if 2 * len(cells) > widest
    ).most_common(1)[0][0]
    wide = [i for i, cells in enumerate(filled) if 2 * len(cells) > widest]
    named = [
        i
        for i in wide
        if treatment and fold(treatment) in (fold(tidy_name(cell)) for cell in rows[i])
    ]
    whole = [i for i in wide[:10] if len(rows[i]) == width and len(filled[i]) >= widest - 1]
    position = (named or wide)[0]
    if not named and whole and not _is_data(rows[whole[0]]):
        position = (
            whole[0]
            if len(rows[position]) != width - 1 or not _is_data(rows[position + 1])
            else position
        )
    return position


def _names(rows: Rows, position: int) -> list[str]:
    names = [tidy_name(cell) for cell in rows[position]]
    below = [row for row in rows[position + 1 :] if any(map(str.strip, row))]
    if (
        below
        and all(len(row) == len(names) + 1 for row in below)
        and any(row[-1].strip() for row in below)
    ):
        names.insert(0, "")  # R's write.table gives row names no heading at all
    return names


def _is_data(row: Sequence[str]) -> bool:
    return any(re.fullmatch(r"[-+]?[\d.,]+", cell.strip()) for cell in row)


def _completes(above: list[str], names: list[str], data: Rows, reading: ReadOptions) -> bool:
    """Whether the row above is no title, but names columns that the main row does not."""
    filled = [cell for cell in above if cell]
    if len(above) != len(names) or _is_data(above) or any(c.endswith(":") for c in filled):
        return False
    if len(filled) < 2 and not _has_treatment(above, reading):
        return False
    in_use = [k for k in range(len(names)) if any(row[k].strip() for row in data)]
    return _repeats(names) or any(above[k] and not names[k] for k in in_use)


def _repeats(names: Sequence[str]) -> bool:
    filled = [name for name in names if name]
    return len(set(filled)) < len(filled)


def _is_heading(row: Sequence[str], names: list[str], data: Rows, reading: ReadOptions) -> bool:
    """Whether a row has words where the data has figures, and no value that the data has."""
    if any(cell.startswith('{"ImportId"') for other in data[:2] for cell in other):
        return row in data[:2]  # Qualtrics: the questions, and then their ids
    gaps, words = {"", *MISSING, *reading.na}, 0
    for k, cell in enumerate(map(str.strip, row)):
        values = [own for other in data[_MOST_EXTRA:] if (own := other[k].strip()) not in gaps]
        if cell in gaps or not values:
            continue
        if _FIGURES.fullmatch(cell) or cell.casefold() in map(str.casefold, values):
            return False
        words += sum(bool(_FIGURES.fullmatch(value)) for value in values) >= 0.8 * len(values)
    # With the treatment's column in sight, the row is known to be in neither arm.
    needed = 1 if _has_treatment(names, reading) else 2
    return len(data) > _MOST_EXTRA + 2 and (words >= needed or _has_treatment(_tidy(row), reading))


def _refines(below: list[str], names: list[str], reading: ReadOptions) -> bool:
    """Whether the row below holds names, as opposed to labels or units."""
    fills = any(lower and not upper for upper, lower in zip(names, below, strict=True))
    return fills or _has_treatment(below, reading) or (_repeats(names) and not _repeats(below))


def _joined(upper: list[str], lower: list[str], reading: ReadOptions) -> list[str]:
    """An upper name heads a group of columns. It is put before a lower name that repeats."""
    groups: list[str] = []
    for name in upper:
        groups.append(name or (groups[-1] if groups else ""))
    sizes = Counter(group for group, name in zip(groups, lower, strict=True) if name)
    times, names = Counter(lower), []
    for own, group, name in zip(upper, groups, lower, strict=True):
        alone = own and sizes[group] == 1 and not _has_treatment(lower, reading)
        if not name or alone:
            names.append(own)
        else:
            names.append(f"{group} {name}".strip() if times[name] > 1 else name)
    return names
