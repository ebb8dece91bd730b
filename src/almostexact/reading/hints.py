"""What the user says about a file, where it does not speak for itself."""

import codecs
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from almostexact.errors import InputError, option
from almostexact.options import choice, column_names


@dataclass(frozen=True)
class Hints:
    sheet: str | None = None
    na: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    landmark: str | None = field(default=None, compare=False)  # a column that the header must have
    named: tuple[str, ...] = field(default=(), compare=False)  # all columns that options name
    borrowed: bool = field(default=False, compare=False)  # meant for another file, so may not fit

    def given(self) -> dict[str, Any]:
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.compare}
        return {name: value for name, value in values.items() if value}

    def for_another_file(self) -> "Hints":
        return replace(self, borrowed=True)

    def verbatim(self, name: str) -> bool:
        return fold(name) in map(fold, self.text)


def fold(name: str) -> str:
    """A column's name without regard to letter case, spaces and underscores."""
    return " ".join(unicodedata.normalize("NFC", name).replace("_", " ").casefold().split())


def parse_hints(given: Mapping[str, Any]) -> Hints:
    na, delimiter = given["na"], given["delimiter"]
    na = () if na is None else na if isinstance(na, Iterable) and not isinstance(na, str) else [na]
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter.encode()) == 1 and delimiter not in '"\r\n\0'
    ):
        raise InputError(f"{option('delimiter')} must be one character, or tab; not {delimiter!r}.")
    if given["encoding"] is not None:
        try:
            codecs.lookup(given["encoding"]), "".encode(given["encoding"])
        except (LookupError, TypeError):
            raise InputError(
                f"{option('encoding')} names {given['encoding']!r}, which is no known encoding. Common "
                "ones are utf-8, cp1252 and cp1251."
            ) from None
    return Hints(
        sheet=None if given["sheet"] is None else str(given["sheet"]),
        na=tuple(str(value).strip() for value in na),
        text=column_names("text", given["text"] or ()),
        decimal=None
        if given["decimal"] is None
        else choice("decimal", given["decimal"], (".", ",")),
        delimiter=delimiter,
        encoding=given["encoding"],
        date_format=None if given["date_format"] is None else str(given["date_format"]),
        landmark=None if given["treatment"] is None else str(given["treatment"]),
    )
