"""Round the edges of bins, where a person reads them. The tables of a result keep every digit."""

import math
import re
from collections.abc import Sequence

from almostexact.encoding.data import Covariate
from almostexact.options import Options

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
_FORMS = {"N", "<N", ">N", "N to N", "N to <N", ">N to <N", "N or more"}
_MOST_ERROR = 0.02  # of the distance to the next edge, so no two can look alike


def shown_levels(covariate: Covariate, options: Options) -> list[object]:
    levels = covariate.levels.to_list()
    return levels if covariate.cuts is None else rounded(levels, covariate.name, options)


def rounded(labels: Sequence[str | None], name: str, options: Options) -> list[object]:
    """The labels of all of a column's bins. Edges that the user gave stay as they were given."""
    known = [label for label in labels if label is not None]
    given = isinstance(options.bins, dict) and isinstance(options.bins.get(name), tuple)
    if given or any(_NUMBER.sub("N", label) not in _FORMS for label in known):
        return list(labels)
    edges = sorted({float(text) for label in known for text in _NUMBER.findall(label)})

    def one(found: re.Match[str]) -> str:
        edge = float(found[0])
        if edge == int(edge):
            return found[0]
        room = min((abs(edge - other) for other in edges if other != edge), default=abs(edge))
        decimals = max(2 - math.floor(math.log10(abs(edge))), 0)
        while abs(round(edge, decimals) - edge) > _MOST_ERROR * room:
            decimals += 1
        return repr(round(edge, decimals)).removesuffix(".0")

    return [None if label is None else _NUMBER.sub(one, label) for label in labels]
