"""DeepLabCut's .h5, which is one DataFrame as pandas stores it.

pandas keeps the names of the columns as pickles, and would run any code in those. Here they may only be plain values.
"""

import io
import pickle
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.importing import optional
from jtpmbm._io.reading.table import check_rows

MARK = b"\x89HDF"


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"it holds a {module}.{name}, which is no plain value")


def _plain(stored: bytes) -> Any:
    return _PlainUnpickler(io.BytesIO(stored), encoding="utf-8").load()


def _group(file: Any) -> Any:
    """Return the one frame. A link to another file is never followed."""
    own = (name for name in file if isinstance(file.get(name, getlink=True), optional("h5py", "hdf5").HardLink))
    frames = [file[name] for name in own if file[name].attrs.get("pandas_type") in (b"frame", b"frame_table")]
    if len(frames) != 1:
        raise InputError(f"it holds {len(frames)} tables of pandas, and only DeepLabCut's layout with one is read")
    return frames[0]


def _values(node: Any) -> np.ndarray:
    values = node[()]
    return np.char.decode(values) if values.dtype.kind == "S" else values


def _index(group: Any, name: str) -> pd.Index:
    """Return an axis of pandas' fixed format."""
    if group.attrs[f"{name}_variety"] != b"multi":
        return pd.Index(_values(group[name]))
    count = int(group.attrs[f"{name}_nlevels"])
    levels = [group[f"{name}_level{i}"] for i in range(count)]
    names = [None if (own := level.attrs["name"]) == b"N." else own.decode() for level in levels]
    codes = [group[f"{name}_label{i}"][()] for i in range(count)]
    return pd.MultiIndex(list(map(_values, levels)), codes, names=names)


def _blocks(group: Any) -> Iterator[tuple[Any, tuple[str, ...], list[Any]]]:
    """Yield each block of columns that have one type: its data set, its field there if any, and its columns."""
    if "table" in group:
        for field in group["table"].dtype.names[1:]:
            yield group["table"], (field,), list(_plain(group["table"].attrs[f"{field}_kind"]))
    else:
        for i in range(int(group.attrs["nblocks"])):
            yield group[f"block{i}_values"], (), list(_index(group, f"block{i}_items"))


def hdf_frame(source: str, data: bytes) -> pd.DataFrame:
    with optional("h5py", "hdf5").File(io.BytesIO(data)) as file:
        group = _group(file)
        if "table" in group:
            columns = _plain(group.attrs["non_index_axes"])[0][1]
            names = _plain(group.attrs["info"])[1]["names"]
        else:
            columns = list(axis := _index(group, "axis0"))
            names = axis.names
        cells: dict[Any, np.ndarray] = {}
        for stored, field, items in _blocks(group):
            check_rows(source, len(stored))
            if stored.external or stored.is_virtual:
                raise InputError("its numbers are kept in another file")
            cells |= dict(zip(items, stored[field].reshape(len(stored), -1).T, strict=True))
        index = pd.Index(_values(group["table"].fields("index"))) if "table" in group else _index(group, "axis1")
    return pd.DataFrame({column: cells[column] for column in columns}, index).rename_axis(columns=names)


def hdf_bytes(original: bytes, frame: pd.DataFrame) -> bytes:
    """Return the original file with this frame's numbers in place of its own. All else stays as it was."""
    buffer = io.BytesIO(original)
    with optional("h5py", "hdf5").File(buffer, "r+") as file:
        for stored, field, items in _blocks(_group(file)):
            whole = stored[()]
            part = whole[field[0]] if field else whole
            part[...] = frame[items].to_numpy().reshape(part.shape)
            stored[...] = whole
    return buffer.getvalue()
