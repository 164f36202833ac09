import numpy as np
import pandas as pd
import pytest

from jtpmbm._files.csv_text import csv_text
from jtpmbm._files.states import optional_rows

EDGES = [0.0, -0.0, 1.0, -3.0, np.nan, np.inf, -np.inf, 1e-4, 9.9e-5, 5e-324, 1e10, 1e10 - 0.5, 1e16, 1.7e12 + 0.5]


def random_table(seed, rows=500):
    rng = np.random.default_rng(seed)
    dates = pd.Series(pd.to_datetime(rng.integers(0, 20_000, rows), unit=["D", "s", "ms"][seed % 3]))
    return pd.DataFrame(
        {
            "any size": rng.normal(size=rows) * 10.0 ** rng.integers(-20, 20, rows),
            'needs, "quotes"': rng.choice(EDGES, rows),
            "rounded": rng.normal(0, 50, rows).round(1),
            "whole": rng.integers(-(2**62), 2**62, rows),
            "row": optional_rows(rng.integers(-3, 9, rows)),
            "kept": rng.random(rows) < 0.5,
            "date": dates.mask(rng.random(rows) < 0.1),
            "zoned": dates.dt.tz_localize("UTC"),
        }
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "shaped",
    [
        lambda table: table,
        lambda table: table.iloc[:0],
        lambda table: table.iloc[::-3],
        lambda table: table[["row"]],
        lambda table: table[["row", "row"]],
        lambda table: table.assign(label='a,"b"\nc'),
        lambda table: table.astype({"rounded": np.float32}),
    ],
)
def test_the_text_is_that_of_pandas(seed, shaped):
    table = shaped(random_table(seed))
    assert csv_text(table) == table.to_csv(index=False, lineterminator="\n")
