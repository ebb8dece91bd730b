"""What the user says about a file, where it does not speak for itself."""

import unicodedata
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from almostexact.options import READING, checks
from almostexact.options.declaration import declare, declared


@dataclass(frozen=True)
class ReadOptions:
    sheet: str | None = declare(
        None, checks.text, READING, "NAME", "The workbook's sheet, by name or number."
    )
    na: tuple[str, ...] = declare(
        (), checks.texts, READING, "A,B", "More values that mean missing.", list[str]
    )
    text: tuple[str, ...] = declare(
        (), checks.column_names, READING, "A,B", "Columns to keep as labels, exactly as written."
    )
    decimal: str | None = declare(
        None,
        partial(checks.choice, allowed=(".", ",")),
        READING,
        "MARK",
        "The decimal mark: . or ,",
    )
    delimiter: str | None = declare(
        None, checks.delimiter, READING, "CHAR", "The separator of fields, or tab."
    )
    encoding: str | None = declare(
        None, checks.encoding, READING, "NAME", "The text's encoding, such as cp1251."
    )
    date_format: str | None = declare(
        None, checks.text, READING, "FORMAT", "How dates are written, such as %d/%m/%Y."
    )
    treatment: str | None = None  # a column that the header must have
    named: tuple[str, ...] = ()  # all columns that options name
    borrowed: bool = False  # meant for another file, so they may not fit

    def given(self) -> dict[str, Any]:
        return {name: value for name in declared(self) if (value := getattr(self, name))}

    def for_another_file(self) -> "ReadOptions":
        return replace(self, borrowed=True)

    def verbatim(self, name: str) -> bool:
        return fold(name) in map(fold, self.text)


def fold(name: str) -> str:
    """A column's name without regard to letter case, spaces and underscores."""
    return " ".join(unicodedata.normalize("NFC", name).replace("_", " ").casefold().split())
