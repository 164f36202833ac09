"""Tables as CSV that a spreadsheet can open safely."""

import re

import pandas as pd

_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.]*([eE][-+]?\d+)?$)")  # a signed number is none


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
    return without_formulas(table).to_csv(index=False, lineterminator="\n")
