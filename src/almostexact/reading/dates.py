"""Read dates as people write them."""

import polars as pl

_DAY_FIRST = ("%d/%m/%Y", "%d-%m-%Y")
_MONTH_FIRST = ("%m/%d/%Y", "%m-%d-%Y")
_PLAIN = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%d%b%Y"),
    *("%b %d, %Y", "%b %d %Y", "%d %B %Y", "%B %d, %Y"),
)
_TIMES = ("", " %H:%M:%S%.f", "T%H:%M:%S%.f", " %H:%M", "T%H:%M", " %I:%M:%S %p", " %I:%M %p")
_ZONED = ("T%H:%M:%S%.f%#z", " %H:%M:%S%.f%#z")
_SHAPE = (
    r"^(?:[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{4}"
    r"|[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}|[0-9]{1,2}[- ]?[A-Za-z]{3,9}[- ]?[0-9]{4}"
    r"|[0-9]{1,2}-[A-Za-z]{3}-[0-9]{2}"
    r"|[A-Za-z]{3,9} [0-9]{1,2},? [0-9]{4})(?:$|[ T][0-9])"
)


def look_like_dates(texts: pl.Series) -> pl.Series:
    return texts.str.contains(_SHAPE)


def parse(texts: pl.Series, formats: tuple[str, ...]) -> pl.Series:
    """Datetimes, null where no format fits. A zone is converted to UTC."""
    found = pl.Series([None] * len(texts), dtype=pl.Datetime("us"))
    for layout in formats:
        if found.has_nulls():
            parsed = texts.str.to_datetime(layout, time_unit="us", strict=False)
            found = found.fill_null(parsed.dt.replace_time_zone(None))
    return found


def readings(texts: pl.Series) -> dict[str, pl.Series]:
    """The dates if a day comes before its month where both could, and if it comes after."""
    # A two-digit year hides its century, so it fits no format.
    texts = texts.set(~texts.str.contains("[0-9]{4}"), None)
    times = _TIMES + _ZONED if texts.str.contains(":", literal=True).any() else ("",)
    orders = {"day first": _DAY_FIRST, "month first": _MONTH_FIRST}
    return {
        order: parse(texts, tuple(day + time for day in (*_PLAIN, *days) for time in times))
        for order, days in orders.items()
    }


def simplest(moments: pl.Series) -> pl.Series:
    """Dates, if no time of day is given."""
    return moments.dt.date() if (moments == moments.dt.truncate("1d")).all() else moments
