"""Read numbers as people write them: 1,234.5 or 1.234,5, $12, (12), 12%."""

from dataclasses import dataclass

import polars as pl

_CURRENCY = r"(?:US|[ACR])?\p{Sc}|\b(?:USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|kr)\.?"
_UNIT = f"{_CURRENCY}|%"
# The East Asian forms of the digits and of . , - %
_WIDE = "".join(map(chr, [*range(0xFF10, 0xFF1A), 0xFF0E, 0xFF0C, 0xFF0D, 0xFF05]))
MARKS = (".", ",")


def _pattern(decimal: str) -> str:
    point, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = (
        rf"[1-9]\d{{0,2}}(?:{other}\d{{2,3}})*{other}\d{{3}}|[1-9]\d{{0,2}}(?:[ '\u2019]\d{{3}})+"
    )
    plain = rf"(?:(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    return rf"^[-+]?(?:{plain}|(?i:inf|infinity))$".replace(r"\d", "[0-9]")


@dataclass(frozen=True)
class Numerals:
    """A column's distinct texts, stripped of their units."""

    bare: pl.Series
    units: pl.Series  # the currency or percent sign of each, or null
    fits: dict[str, pl.Series]  # by decimal mark: which of them are numbers

    @classmethod
    def of(cls, texts: pl.Series) -> "Numerals":
        bare, units = texts, texts.clear(len(texts))
        if texts.str.contains(r"[^0-9.,eE+\-]|-$").any():
            texts = texts.str.replace_many(list(_WIDE), list("0123456789.,-%"))
            units = texts.str.extract(f"({_UNIT})")
            bare = texts.str.replace(rf"\s*(?:{_UNIT})\s*", "").str.replace(
                "\u2212", "-", literal=True
            )
            bare = bare.str.replace(r"^\((.*)\)$", "-$1").str.replace(r"^([0-9.,]+)-$", "-$1")
        return cls(bare, units, {mark: bare.str.contains(_pattern(mark)) for mark in MARKS})

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which all of them are numbers."""
        return [mark for mark in MARKS if self.fits[mark].all()]

    @property
    def punctuated(self) -> pl.Series:
        return self.bare.str.contains("[.,]")

    def are_codes(self) -> bool:
        """Leading zeros, or more digits than a number holds, would be lost."""
        return bool(self.bare.str.contains(r"^0[0-9]+$|^-?[0-9]{19,}$").any())

    def has(self, mark: str) -> bool:
        return bool(self.bare.str.contains(mark, literal=True).any())

    def look_whole(self) -> bool:
        """Whether numbers that fit either mark are like 850 and 1.250, rather than 2 and 1.125.

        A writer that gives 1.250 its last zero would also give one to 2.
        """
        bare = self.bare.filter(~self.punctuated).cast(pl.Float64, strict=False).abs()
        bare = bare.filter(bare > 0)
        if bare.is_empty() or not (bare < 1000).all():
            return False
        marked = self.bare.filter(self.punctuated)
        padded = marked.str.ends_with("0").any() or len(marked) >= 10
        return bool((bare >= 100).all() or (padded and len(bare) >= 3))

    def plain(self, decimal: str) -> pl.Series:
        """With decimal points, and nothing between the thousands."""
        plain = self.bare.str.replace_all("[, '\u2019]" if decimal == "." else "[. '\u2019]", "")
        return plain.str.replace(",", ".", literal=True)

    def values(self, decimal: str) -> pl.Series:
        plain = self.plain(decimal)
        whole = plain.cast(pl.Int64, strict=False)
        return plain.cast(pl.Float64) if whole.has_nulls() else whole
