"""Read the outcome as numbers."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from almostexact.encoding import arm_words
from almostexact.encoding.levels import as_numbers, as_seconds, tidy
from almostexact.errors import InputError, listing, option
from almostexact.reading.spellings import NO, YES
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Floats

LARGEST_OUTCOME = 1e100  # its square, summed over rows, must stay finite


def read_outcome(table: Table, name: str) -> tuple[Floats, list[str]]:
    """The outcome of every input row, NaN where it is missing, and notices."""
    column, notices = tidy(table.column(name, "Outcome column")), []
    labels = table.value_labels.get(name, {})
    _refuse_non_answers(name, labels, column.dtype.is_numeric())
    if column.dtype in (pl.String, pl.Enum):
        texts = column.cast(pl.String)
        coding = _coding(labels)
        column = (
            texts.replace_strict(coding, return_dtype=pl.Float64)
            if coding
            else _from_words(table, texts)
        )
        if not coding and texts.n_unique() <= 10:
            coding = dict(_distinct(texts, column).rows())
        if 0 < len(coding) <= 10:
            pairs = sorted(coding.items(), key=lambda pair: pair[::-1])
            notices = [f"The outcome {name} counts {listing(f'{t} = {n:g}' for t, n in pairs)}."]
    elif column.dtype == pl.Duration:
        column = as_seconds(column)
        notices = [f"The outcome {name} is a duration, and counts in seconds."]
    elif column.dtype == pl.Time and table.file:
        column = column.to_physical() / 1e9
        notices = [f"The outcome {name} is a time, and counts in seconds from 0:00."]
    elif column.dtype.is_temporal():
        raise InputError(
            f"Outcome column {name!r} holds dates or times. Convert it to a number, such as days."
        )
    values = as_numbers(column)
    if len(huge := np.flatnonzero(np.abs(values) > LARGEST_OUTCOME)):
        raise InputError(
            f"Outcome column {name!r} has the value {values[huge[0]]} in {table.place(huge[0])}. "
            "Outcomes must be finite numbers; correct it or make it missing."
        )
    return values, notices


def _distinct(texts: pl.Series, numbers: pl.Series) -> pl.DataFrame:
    return pl.DataFrame({"text": texts, "number": numbers.cast(pl.Float64)}).drop_nulls().unique()


def _coding(labels: Mapping[float, str]) -> dict[str, float]:
    """Labels count by their codes, unless they are yes and no."""
    if arm_words.are_yes_no(list(labels.values())):
        return {label: float(arm_words.plain(label) in YES) for label in labels.values()}
    return {label: float(number) for number, label in labels.items()}


def _refuse_non_answers(name: str, labels: Mapping[float, str], partly: bool) -> None:
    """`partly` says that some values have no label."""
    if not partly and set(labels) == {0, 1}:  # whether a request was refused is an outcome too
        return
    odd = {number: label for number, label in labels.items() if arm_words.means_no_answer(label)}
    for end in {min(labels), max(labels)} if labels else ():
        if arm_words.means_undecided(labels[end]):
            odd[end] = labels[end]
    ends = [n for n, label in labels.items() if arm_words.plain(label) in ("yes", "no")]
    if len(ends) == 2 and not partly:
        # Between yes and no, a label such as "sometimes" is a step of a scale.
        odd |= {n: label for n, label in labels.items() if not min(ends) <= n <= max(ends)}
    if not partly:
        odd |= {number: labels[number] for number in _set_apart(sorted(labels))}
    if odd:
        pairs = listing(f"{number:g} = {label!r}" for number, label in labels.items())
        raise InputError(
            f"Outcome column {name!r} has the value labels {pairs}. The code of "
            f"{listing(map(repr, odd.values()))} is no amount, so it cannot be averaged. Make it "
            f"missing with {option('na', list(odd.values()))}, or recode the outcome."
        )


def _set_apart(codes: list[float]) -> list[float]:
    """Codes such as 9, 98 or -9 that stand apart from a scale 1, 2, 3."""
    usual = (7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9998, 9999)
    scale = [code for code in codes if 0 <= code < 7]
    if len(scale) < 2 or scale[-1] - scale[0] != len(scale) - 1 or scale[-1] > 5:
        return []
    rest = [code for code in codes if code not in scale]
    return rest if all(abs(code) in usual and abs(code) > scale[-1] + 2 for code in rest) else []


def _from_words(table: Table, column: pl.Series) -> pl.Series:
    words = column.str.strip_chars().str.to_lowercase()
    if words.drop_nulls().is_in(YES | NO).all():
        return words.is_in(YES)
    numbers = words.cast(pl.Float64, strict=False)
    strays = (numbers.is_null() & column.is_not_null()).arg_true()
    if len(strays):
        binary = words.is_in(YES | NO).sum() > (numbers.is_not_null()).sum()
        row = (~words.is_in(YES | NO)).arg_true()[0] if binary else strays[0]
        remedy = f" with {option('na', [column[row]])}" if table.file else ""
        raise InputError(
            f"Outcome column {column.name!r} is text: {table.place(row)} has {column[row]!r}. An "
            f"outcome must be numbers, or yes/no. Correct the value or make it missing{remedy}."
        )
    return numbers
