"""Tables as CSV: the text that pandas writes, several times sooner where they hold only numbers and dates."""

import io
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from pandas.api.types import is_integer_dtype

# Arrow and Python both write a float's shortest digits, but agree on leaving out the exponent only in this range.
_LEAST, _MOST = 1e-4, 1e10
_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.]*([eE][-+]?\d+)?$)")  # a signed number is none
_TEXT = pa.large_string()


def _floats(values: np.ndarray) -> pa.Array:
    size = np.abs(values)
    unlike = (size < _LEAST) | (size >= _MOST) | (size == np.floor(size))
    # Few of these differ from each other, since most are 0 or 1. Their bits tell 0 from -0.
    which, bits = pd.factorize(values[unlike].view(np.int64))
    texts = pa.array([repr(value) for value in bits.view(np.float64).tolist()], _TEXT)
    place = np.arange(len(values))
    place[unlike] = len(values) + which
    return pa.concat_arrays([pa.array(values, from_pandas=True).cast(_TEXT), texts]).take(place)


def _cells(column: pd.Series) -> pa.Array:
    if column.dtype == np.float64:
        return _floats(column.to_numpy())
    if is_integer_dtype(column):
        return pa.array(column)
    return pa.array(column.astype(str).to_numpy(), _TEXT, mask=column.isna().to_numpy())


def _is_formula(value: object) -> bool:
    return isinstance(value, str) and bool(_FORMULA.match(value))


def _as_text(value: object) -> object:
    return f"'{value}" if _is_formula(value) else value


def without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with an apostrophe before each name that a spreadsheet would run as a formula."""
    table = table.rename(columns=_as_text)
    for i, (_, column) in enumerate(table.items()):
        if column.dtype.kind in "OUT" and any(map(_is_formula, column.tolist())):
            table.isetitem(i, column.map(_as_text))
    return table


def csv_text(table: pd.DataFrame) -> str:
    # Text may need quotes, and so does the empty cell of a lone column.
    if table.shape[1] < 2 or any(dtype != np.float64 and dtype.kind not in "iubM" for dtype in table.dtypes):
        return table.to_csv(index=False, lineterminator="\n")
    cells = [_cells(column) for _, column in table.items()]
    body = io.BytesIO()
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    pyarrow.csv.write_csv(pa.table(cells, names=list(map(str, table.columns))), body, options)
    return table.iloc[:0].to_csv(index=False, lineterminator="\n") + body.getvalue().decode()
