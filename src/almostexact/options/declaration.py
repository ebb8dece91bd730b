"""How an option is declared: once, as a field with its default, its check and its flag's help."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, TypeVar

Check = Callable[[str, Any], Any]
Group = TypeVar("Group")


@dataclass(frozen=True)
class Declaration:
    check: Check
    panel: str  # of the command's help
    metavar: str | None
    help: str
    flag_type: Any


def declare(
    default: Any, check: Check, panel: str, metavar: str | None, help: str, flag_type: Any = str
) -> Any:
    """`default` is MISSING if the option is required. Where it is None or (), None is not checked."""
    declaration = Declaration(check, panel, metavar, help, flag_type)
    return field(default=default, metadata={"declaration": declaration})


def declared(group: Any) -> dict[str, tuple[Any, Declaration]]:
    """The default and the declaration of each option of a dataclass."""
    return {f.name: (f.default, f.metadata["declaration"]) for f in fields(group) if f.metadata}


def parse(group: type[Group], given: Mapping[str, Any], **others: Any) -> Group:
    values = {}
    for name, (default, declaration) in declared(group).items():
        value = given.get(name, default)
        unset = value is None and default is not MISSING and default in (None, ())
        values[name] = default if unset else declaration.check(name, value)
    return group(**values, **others)
