"""Add up the sums of several partitions, whatever they are nested in."""

import operator
from collections.abc import Sequence
from dataclasses import field, fields, is_dataclass, replace
from functools import reduce
from typing import Any


def same() -> Any:
    """A field that describes the sums, and is alike in every partition."""
    return field(metadata={"merge": lambda first, _: first})


def merged_by(merge: Any) -> Any:
    return field(metadata={"merge": merge})


def _add(one: Any, other: Any) -> Any:
    if is_dataclass(one) and not isinstance(one, type) and not hasattr(one, "__add__"):
        merges = {f.name: f.metadata.get("merge", _add) for f in fields(one)}
        return replace(
            one,
            **{
                name: merge(getattr(one, name), getattr(other, name))
                for name, merge in merges.items()
            },
        )
    if isinstance(one, dict):
        return {key: _add(value, other[key]) for key, value in one.items()}
    if isinstance(one, list | tuple):
        return type(one)(map(_add, one, other))
    return operator.add(one, other)


def total(parts: Sequence[Any]) -> Any:
    return reduce(_add, parts)
