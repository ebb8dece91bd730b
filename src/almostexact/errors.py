"""The error and the warning that users see, and the wording they share."""

import csv
import difflib
import io
import shlex
from collections.abc import Iterable, Sequence
from contextvars import ContextVar

# The command sets this, so that a remedy is spelled as the flag its user would type.
AS_FLAGS: ContextVar[bool] = ContextVar("as_flags", default=False)


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import almostexact as ae, polars as pl
    >>> try:
    ...     ae.match(pl.DataFrame({"treated": [0, 1]}), treatment="treatd", outcome="y")
    ... except ae.InputError as error:
    ...     print(error)
    Treatment column 'treatd' is not in the data. Did you mean 'treated'?
    """


class MatchWarning(UserWarning):
    """Something endangers the estimate. The summary repeats every such warning.

    Examples
    --------
    >>> import warnings, almostexact as ae
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ae.MatchWarning)  # a doubtful match now raises
    """


def option(name: str, value: object = ...) -> str:
    """Spell an option, and a value for it, for Python or for the command line."""
    if not AS_FLAGS.get():
        return name if value is ... else f"{name}={_as_python(value)}"
    flag = name.replace("_", "-")
    if isinstance(value, bool) and name != "holdout":
        return f"--{flag}" if value else f"--no-{flag}"
    return f"--{flag}" if value is ... else f"--{flag} {shlex.quote(as_argument(value))}"


def _as_python(value: object) -> str:
    return repr(value).replace("'", '"') if '"' not in repr(value) else repr(value)


def as_argument(value: object) -> str:
    """A value as its flag takes it."""
    if isinstance(value, dict):
        rules = (
            ":".join(map(str, v)) + ":" if isinstance(v, list | tuple) else as_argument(v)
            for v in value.values()
        )
        value = [f"{name}={rule}" for name, rule in zip(value, rules, strict=True)]
    if isinstance(value, list | tuple):
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(value)
        return line.getvalue()
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, and count those past `most` instead of showing them."""
    texts = [shorten(str(item)) for item in items]
    if len(texts) <= most:
        return ", ".join(texts)
    return f"{', '.join(texts[:most])} and {len(texts) - most:,} more"


def shorten(text: str, most: int = 80) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."


def count(number: int, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: str, known: Sequence[str], kind: str = "columns") -> str:
    """The nearest known name as a question, or else the list of them."""
    folded = {other.casefold().strip(): other for other in known}
    near = difflib.get_close_matches(name.casefold().strip(), list(folded), n=1)
    return f"Did you mean {folded[near[0]]!r}?" if near else f"The {kind} are {listing(known, 12)}."
