"""Read the treatment: which rows are in which arm."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import polars as pl

from almostexact.encoding import arm_words
from almostexact.encoding.levels import Rule, encode_column, tidy
from almostexact.errors import InputError, listing, option
from almostexact.reading.spellings import NO, YES
from almostexact.reading.table import Table
from almostexact.runtime.arrays import Bools, Ints

_MOST_ARMS = 20


@dataclass(frozen=True)
class Arms:
    """The arm of every input row."""

    treated: Bools
    known: Bools
    treated_values: pl.Series
    labels: tuple[str, str]  # control, treated
    notices: tuple[str, ...]
    control_values: pl.Series | None = None  # unless they are all the others


@dataclass(frozen=True)
class _Values:
    """The distinct values of the treatment column."""

    where: str
    values: list[Any]
    shown: list[str]
    labels: list[Any]  # each value's label in the file, or else itself
    numbers: list[Any]  # the number behind each label, or else the value itself


def _word(value: object) -> str:
    return str(value).strip().casefold()


def shown(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _read(table: Table, name: str) -> tuple[_Values, pl.Series, Ints]:
    """The values, also as a column, and each row's place among them."""
    covariate, codes = encode_column(tidy(table.column(name, "Treatment column")), Rule(None))
    values = covariate.levels.to_list()
    where = f"Treatment column {name!r}" + ("" if table.name == "the data" else f" in {table.name}")
    if not values:
        raise InputError(f"{where} is empty: every value is missing.")
    labelled = table.value_labels.get(name, {})
    behind = {label: number for number, label in labelled.items()}
    found = _Values(
        where,
        values,
        [shown(value) for value in values],
        [labelled.get(value, value) for value in values],
        [behind.get(value, value) for value in values],
    )
    return found, covariate.levels, codes


def other_arms(table: Table, name: str, control: object) -> pl.Series:
    """One value for each arm but the control's."""
    found, levels, _ = _read(table, name)
    taken, firsts = _named(found, control, "control"), []
    for k, value in enumerate(found.values):
        if not taken[k]:
            firsts.append(k)
            taken = np.logical_or(taken, _named(found, value)).tolist()
    if len(firsts) > _MOST_ARMS:
        raise InputError(
            f"{found.where} has {len(firsts):,} arms beside the control, and the limit is "
            f"{_MOST_ARMS}. Group them, or name one with {option('treated')}."
        )
    return levels.gather(firsts)


def _against_control(
    found: _Values, levels: pl.Series, codes: Ints, treated: object, control: object
) -> Arms:
    is_control = _named(found, control, "control")
    is_treated = [not own for own in is_control] if treated is None else _named(found, treated)
    if not any(is_treated):
        raise _one_arm(found, "treated")
    if np.logical_and(is_control, is_treated).any():
        raise InputError(
            f"{option('treated')} and {option('control')} both name {control!r}. Name two arms."
        )
    in_arms = [np.array([*own, False]).take(codes) for own in (is_control, is_treated)]
    controls, treats = (listing(compress(found.shown, own), 3) for own in (is_control, is_treated))
    return Arms(
        in_arms[1],
        in_arms[0] | in_arms[1],
        levels.filter(is_treated),
        (controls, treats),
        (),
        levels.filter(is_control),
    )


def read_arms(
    table: Table, name: str, treated: object, counts: Ints | None = None, control: object = None
) -> Arms:
    """With `counts`, each row of the table stands for so many of the data."""
    found, levels, codes = _read(table, name)
    if control is not None:
        return _against_control(found, levels, codes, treated, control)
    values, more = found.values, ""
    if len(values) > 2:
        sizes = np.bincount(codes, counts)[: len(values)]
        _refuse_totals(found, sizes, table, codes)
        more = _rarest(found, sizes, table, codes)
    is_treated = _evident(found, more) if treated is None else _named(found, treated)
    if all(is_treated) or not any(is_treated):
        raise _one_arm(found, "control" if any(is_treated) else "treated")
    controls, treats = (
        [s for s, t in zip(found.shown, is_treated, strict=True) if t == arm] for arm in (0, 1)
    )
    notices = []
    if len(controls) > 1:
        notices.append(f"Controls are all rows where {name} is {listing(controls)}.")
    if (
        treated is None
        and table.value_labels.get(name)
        and found.numbers[is_treated.index(True)] == 0
    ):
        notices.append(
            f"By its label, {found.labels[is_treated.index(True)]!r} is the treated arm, though its "
            f"code is 0. If it is not, name the other with {option('treated')}."
        )
    in_arm = np.array([*is_treated, False]).take(codes)
    labels = listing(controls, 3), listing(treats, 3)
    return Arms(in_arm, codes < len(values), levels.filter(is_treated), labels, tuple(notices))


def _named(found: _Values, treated: object, role: str = "treated") -> list[bool]:
    if treated in found.values:
        # The same label with a space after it is the same arm.
        return [v == treated or shown(v).strip() == str(treated).strip() for v in found.values]
    for candidates in (found.values, found.numbers, found.labels):
        if any(chosen := [means(value, treated) for value in candidates]):
            return chosen
    raise InputError(
        f"{found.where} has no value {treated!r}. Set {option(role)} to one of its values: "
        f"{listing(found.shown)}."
    )


def means(value: Any, label: object) -> bool:
    """Whether a label typed as text, say on the command line, means this value."""
    if isinstance(value, bool):
        return _word(label) in (YES if value else NO)
    if isinstance(value, int | float):
        try:
            return float(str(label)) == value
        except ValueError:
            return False
    return _word(value) == _word(label)


def _evident(found: _Values, more: str) -> list[bool]:
    """Words decide before codes do."""
    labels = found.labels
    words = [label if isinstance(label, str) else None for label in labels]
    if len(labels) == 2 and (place := arm_words.treated_of_two(words)) is not None:
        return [place == 0, place == 1]
    if arm_words.are_yes_no(labels):
        return [arm_words.plain(label) in YES for label in labels]
    if len(labels) == 1:
        raise _one_arm(found, "other")
    if set(found.numbers) == {0, 1} and not _one_may_be_control(found):
        return [number == 1 for number in found.numbers]
    example = option("treated", _likely_treated(found))
    if len(labels) == 2:
        raise InputError(
            f"{found.where} has the values {listing(map(shown, labels))}, and it is not evident "
            f"which is treated. Name it, as in {example}."
        )
    raise InputError(
        f"{found.where} has {len(labels):,} values ({listing(found.shown)}). Keep two, or name the "
        f"treated one with {example}, which pools all the other arms as controls. To compare each "
        f"arm with one of them, name that with {option('control')}.{more}"
    )


def _one_may_be_control(found: _Values) -> bool:
    """Whether the label of the code 1, and not that of 0, hints at the control arm."""
    zero, one = (found.labels[found.numbers.index(number)] for number in (0, 1))
    hinted = [isinstance(label, str) and arm_words.may_be_control(label) for label in (zero, one)]
    return hinted == [False, True]


def _likely_treated(found: _Values) -> Any:
    def unlikely(k: int) -> tuple[bool, bool]:
        label = found.labels[k]
        negative = isinstance(label, int | float) and label < 0
        odd = negative or arm_words.may_be_control(label) or arm_words.means_no_answer(label)
        return odd, arm_words.plain(label) not in YES or len(found.values) == 2

    places: Sequence[int] = range(len(found.values))
    value = found.values[min(places[::-1] if len(places) == 2 else places, key=unlikely)]
    return value if isinstance(value, str | int | float) else str(value)


def _refuse_totals(found: _Values, sizes: np.ndarray, table: Table, codes: Ints) -> None:
    """Beside 0 and 1, a single row that holds the number or the share of treated is no unit."""
    if len(sizes) != 3 or not {0, 1} < set(found.values):
        return
    (odd,) = (k for k, value in enumerate(found.values) if value not in (0, 1))
    treated, rows, value = sizes[found.values.index(1)], sizes.sum() - 1, found.values[odd]
    if (
        sizes[odd] == 1
        and treated > 9
        and (value in (treated, rows) or abs(value - treated / rows) < 0.006)
    ):
        raise InputError(
            f"{found.where} has {found.shown[odd]} in {table.place(int((codes == odd).argmax()))}, "
            "which sums up the other rows. Delete that row of totals."
        )


def _rarest(found: _Values, sizes: np.ndarray, table: Table, codes: Ints) -> str:
    """In a file, a third value is often a mark for missing."""
    if not table.file or len(sizes) > 5:
        return ""
    marks = [k for k, label in enumerate(found.labels) if arm_words.means_no_answer(label)]
    code = marks[0] if marks else int(sizes.argmin())
    if not marks and isinstance(found.values[code], str) and sizes[code] > 0.1 * sizes.sum():
        return ""
    place, text = table.place(int((codes == code).argmax())), found.shown[code]
    return f" If {text!r} ({place}) means missing, use {option('na', [text])}."


def _one_arm(found: _Values, absent: str) -> InputError:
    return InputError(
        f"{found.where} has only one arm ({listing(found.shown)}): there are no {absent} units. "
        "Matching needs both treated and control rows."
    )
