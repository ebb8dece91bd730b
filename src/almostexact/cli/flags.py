"""The flags of a command, made from the declarations of the options."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING
from typing import Annotated, Any, TypeVar

import typer

from almostexact.options.declaration import Declaration

Command = TypeVar("Command", bound=Callable[..., None])


def flag(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def with_flags(options: dict[str, tuple[Any, Declaration]]) -> Callable[[Command], Command]:
    """Give a command a flag for each of these options, in the place of its `**options`."""

    def add(command: Command) -> Command:
        file, *own, _ = inspect.signature(command).parameters.values()
        flags = [_parameter(name, *described) for name, described in options.items()]
        command.__signature__ = inspect.Signature([file, *flags, *own])  # type: ignore[attr-defined]
        return command

    return add


def _parameter(name: str, default: Any, declaration: Declaration) -> inspect.Parameter:
    kind = declaration.flag_type
    if default is MISSING:
        default = inspect.Parameter.empty
    elif default in (None, ()):
        default, kind = None, kind | None
    elif kind is str:
        default = str(default)
    described = flag(declaration.panel, declaration.metavar, declaration.help)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, described]
    )
