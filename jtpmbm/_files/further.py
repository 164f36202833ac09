"""The columns of a table of detections beyond time and position, which are read only if a model asks for them."""

from dataclasses import dataclass, field

import numpy as np

from jtpmbm._checks.errors import InputError
from jtpmbm._files.columns import named
from jtpmbm._files.numbers import read_numbers
from jtpmbm._files.table import Table


@dataclass(frozen=True, eq=False)
class FurtherColumns:
    """Call it with a column's name. Rows that are no detection, and a spare one after the last, get a 1."""

    table: Table
    detection: np.ndarray  # (row,) whether it is one
    _known: dict[str, np.ndarray] = field(default_factory=dict)

    def __call__(self, name: str) -> np.ndarray:
        if name not in self._known:
            if len(found := named(self.table.names, name)) != 1:
                count = "more than one" if found else "no"
                raise InputError(f"the model needs a column {name}, but {self.table.source} has {count} such column")
            (values,) = read_numbers(self.table, found)
            self.table.require(~(self.detection & np.isnan(values)), found[0], "is not a number")
            self._known[name] = np.r_[np.where(self.detection, values, 1.0), 1.0]
        return self._known[name]
