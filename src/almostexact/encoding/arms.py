"""Read the treatment and the outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from almostexact.encoding.levels import Rule, as_numbers, encode_column, tidy
from almostexact.errors import InputError, listing, option
from almostexact.reading.cells import NO, YES
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Bools, Floats, Ints

LARGEST_OUTCOME = 1e100  # its square, summed over rows, must stay finite


@dataclass(frozen=True)
class Arms:
    """The arm of every input row."""

    treated: Bools
    known: Bools
    labels: tuple[str, str]  # control, treated
    notices: tuple[str, ...]


def _word(value: object) -> str:
    return str(value).strip().casefold()


def _shown(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def read_arms(table: Table, name: str, treated: object) -> Arms:
    covariate, codes = encode_column(tidy(table.column(name, "Treatment column")), Rule(None))
    values = covariate.levels.to_list()
    where = f"Treatment column {name!r}" + ("" if table.name == "the data" else f" in {table.name}")
    if not values:
        raise InputError(f"{where} is empty: every value is missing.")
    shown = [_shown(value) for value in values]
    numbers = _numbers_behind(table, name, codes, len(values))
    if treated is None and not _are_yes_no(values) and set(numbers) == {0, 1}:
        is_treated = [number == 1 for number in numbers]
    elif treated is None:
        is_treated = _evident(values, shown, where, lambda: _rarest(table, codes, shown))
    else:
        is_treated = [value == treated for value in values]
        for candidates in (values, numbers):
            if not any(is_treated) and candidates:
                is_treated = [_same(value, treated) for value in candidates]
        if not any(is_treated):
            raise InputError(
                f"{where} has no value {treated!r}. Set {option('treated')} to one of its values: "
                f"{listing(shown)}."
            )
    if all(is_treated) or not any(is_treated):
        raise _one_arm(where, shown, "control" if any(is_treated) else "treated")
    controls, treats = (
        [s for s, t in zip(shown, is_treated, strict=True) if t == arm] for arm in (0, 1)
    )
    notices = (f"Controls are all rows where {name} is {listing(controls)}.",) * (len(controls) > 1)
    in_arm = np.array([*is_treated, False]).take(codes)
    return Arms(in_arm, codes < len(values), (listing(controls, 3), listing(treats, 3)), notices)


def _numbers_behind(table: Table, name: str, codes: Ints, levels: int) -> list[float]:
    """The number that each value label stands for, if the file has such."""
    if name not in table.codes:
        return []
    return table.codes[name].gather(np.unique(codes, return_index=True)[1][:levels]).to_list()


def _are_yes_no(values: list[Any]) -> bool:
    return set(map(_word, values)) <= YES | NO


def _rarest(table: Table, codes: Ints, shown: list[str]) -> str:
    """In a file, a third value is often a mark for missing."""
    if not table.file or len(shown) > 5:
        return ""
    code = int(np.bincount(codes)[: len(shown)].argmin())
    place = table.place(int((codes == code).argmax()))
    return f" If {shown[code]!r} ({place}) means missing, use {option('na', [shown[code]])}."


def _one_arm(where: str, shown: list[str], absent: str) -> InputError:
    return InputError(
        f"{where} has only one arm ({listing(shown)}): there are no {absent} units. Matching "
        "needs both treated and control rows."
    )


def _same(value: Any, label: object) -> bool:
    """Whether a label typed as text, say on the command line, means this value."""
    if isinstance(value, bool):
        return _word(label) in (YES if value else NO)
    if isinstance(value, int | float):
        try:
            return float(str(label)) == value
        except ValueError:
            return False
    return _word(value) == _word(label)


def _evident(
    values: list[Any], shown: list[str], where: str, more: Callable[[], str]
) -> list[bool]:
    words = [_word(value) for value in values]
    if _are_yes_no(values):
        return [word in YES for word in words]
    if len(values) == 1:
        raise _one_arm(where, shown, "other")
    if len(values) == 2 and sum(word in ("control", "placebo") for word in words) == 1:
        return [word not in ("control", "placebo") for word in words]
    example = option("treated", values[0] if len(values) > 2 else values[-1])
    if len(values) == 2:
        raise InputError(
            f"{where} has the values {listing(shown)}, and it is not evident which is treated. "
            f"Name it, as in {example}."
        )
    raise InputError(
        f"{where} has {len(values):,} values ({listing(shown)}). Keep two, or name the treated one "
        f"with {example}.{more()}"
    )


def read_outcome(table: Table, name: str) -> tuple[Floats, list[str]]:
    """The outcome of every input row, NaN where it is missing, and notices."""
    column, notices = tidy(table.column(name, "Outcome column")), []
    if column.dtype in (pl.String, pl.Enum):
        texts = column.cast(pl.String)
        seen = texts.drop_nulls().unique()
        numbered = name in table.codes and not _are_yes_no(seen.to_list())
        column = tidy(table.codes[name]) if numbered else _from_words(table, texts)
        if len(seen) <= 10:
            pairs = (
                pl.DataFrame({"text": texts, "number": column.cast(pl.Float64)})
                .drop_nulls()
                .unique()
            )
            coding = listing(
                f"{text} = {number:g}" for text, number in pairs.sort("number", "text").rows()
            )
            notices = [f"The outcome {name} counts {coding}."] * bool(coding)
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


def _from_words(table: Table, column: pl.Series) -> pl.Series:
    words = column.str.strip_chars().str.to_lowercase()
    if words.drop_nulls().is_in(YES | NO).all():
        return words.is_in(YES)
    numbers = words.cast(pl.Float64, strict=False)
    strays = (numbers.is_null() & column.is_not_null()).arg_true()
    if len(strays):
        raise InputError(
            f"Outcome column {column.name!r} is text: {table.place(strays[0])} has "
            f"{column[strays[0]]!r}. An outcome must be numbers, or yes/no. Correct the value or "
            "make it missing."
        )
    return numbers
