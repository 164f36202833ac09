"""The columns of a table of detections beyond time and position, which are read only if a model asks for them."""

from dataclasses import dataclass, field

import numpy as np

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._io.reading.columns import named
from jtpmbm._io.reading.identities import spelt_alike
from jtpmbm._io.reading.numbers import read_numbers
from jtpmbm._io.reading.table import Table

_SIZES = "width", "height"  # a box that was clipped to nothing has an unknown size


def column_for(table: Table, name: str, who: str = "the model") -> int:
    """Return a column, found by the part that it plays, like score, or else by its name."""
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

    def _with_gaps(self, name: str) -> np.ndarray:
        if (key := (name, "numbers")) not in self._known:
            values = self.derived.get(name)
            if values is None:
                (values,) = read_numbers(self.table, [column_for(self.table, name)], gaps=True)
            if name in _SIZES:
                values = np.where(values > 0, values, np.nan)
            self._known[key] = np.r_[np.where(self.detection, values, 1.0), 1.0]
        return self._known[key]

    def numbers(self, name: str, gaps: bool = False) -> np.ndarray:
        """Return the numbers of a column.

        With `gaps`, an unknown value is NaN. Without, an unknown size or uncertainty is the median one.
        """
        values = self._with_gaps(name)
        if gaps or not (unknown := np.isnan(values)).any():
            return values
        if name in (*_SIZES, "uncertainty") and len(known := self.known(name)):
            return np.where(unknown, np.median(known), values)
        raise self.table.error(int(unknown.argmax()), column_for(self.table, name), "is not a number")

    def text(self, name: str) -> np.ndarray:
        if name == "sensor" and name in self.derived:
            return np.append(self.derived[name], "")
        if (key := (name, "text")) not in self._known:
            self._known[key] = np.append(spelt_alike(self.table, column_for(self.table, name)), "")
        return self._known[key]

    def known(self, name: str) -> np.ndarray:
        """The numbers that the detections have for this part. A column that cannot be read has none, and a warning."""
        if (key := (name, "known")) not in self._known:
            values = np.zeros(0)
            try:
                if name in self.derived or name in self.table.found:
                    values = self._with_gaps(name)[:-1][self.detection]
            except InputError as error:
                warn(f"{error}; so {name} is not used")
            self._known[key] = values[~np.isnan(values)]
        return self._known[key]
