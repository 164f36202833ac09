"""The columns of a table of detections beyond time and position, which are read only if a model asks for them."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from jtpmbm._checks.errors import InputError
from jtpmbm._files.columns import named
from jtpmbm._files.identities import spelt_alike
from jtpmbm._files.numbers import read_numbers
from jtpmbm._files.table import Table


def column_for(table: Table, name: str, who: str = "the model") -> int:
    """By the part that it plays, like score, or else by its name."""
    if name in table.found:
        return table.column(name)
    if len(found := named(table.names, name)) != 1:
        raise InputError(
            f"{who} needs a column {name}, but {table.source} has {'more than one' if found else 'no'} such column"
        )
    return found[0]


@dataclass(frozen=True, eq=False)
class FurtherColumns:
    """Rows that are no detection, and a spare one after the last, get a harmless value."""

    table: Table
    detection: np.ndarray  # (row,) whether it is one
    derived: dict[str, np.ndarray]  # those that are worked out from others
    _known: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)

    def numbers(self, name: str) -> np.ndarray:
        if (key := (name, "numbers")) not in self._known:
            values = self.derived.get(name)
            if values is None or np.isnan(values[self.detection]).any():
                (values,) = read_numbers(self.table, [column := column_for(self.table, name)])
                self.table.require(~(self.detection & np.isnan(values)), column, "is not a number")
            self._known[key] = np.r_[np.where(self.detection, values, 1.0), 1.0]
        return self._known[key]

    def text(self, name: str) -> np.ndarray:
        if (key := (name, "text")) not in self._known:
            self._known[key] = np.append(spelt_alike(self.table, column_for(self.table, name)), "")
        return self._known[key]

    def usable(self, name: str) -> np.ndarray | None:
        """The detections' numbers, if the table has them all."""
        with suppress(InputError):
            return self.numbers(name)[:-1][self.detection]
        return None
