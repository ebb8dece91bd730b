"""What turns an engine's rows into those of the table that the options speak of."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from almostexact.reading.retyping import retyped
from almostexact.reading.table import Table


@dataclass(frozen=True)
class Preparation:
    stored: dict[str, str] = field(
        default_factory=dict
    )  # a column's name in the source, if another
    retyped: tuple[str, ...] = ()

    def names(self, columns: Sequence[str]) -> list[str]:
        return [self.stored.get(name, name) for name in columns]

    def apply(self, table: Table) -> Table:
        if self.stored:
            table = table.renamed({stored: name for name, stored in self.stored.items()})
        return retyped(table, self.retyped)
