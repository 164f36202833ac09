"""Output folders, in which only the files that we wrote ourselves are ever replaced or removed.

A hidden record in the folder holds the digest of each of those. A file that was edited since is the user's.
"""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain, count
from os.path import lexists
from pathlib import Path

from jtpmbm._base.checks.errors import warn
from jtpmbm._base.storage.atomic import remove_leftovers, write_files
from jtpmbm._base.storage.text import PathLike, read_bytes

RECORD = ".jtpmbm-files.json"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _recorded(folder: Path) -> dict[str, str]:
    """Return the files that an earlier run wrote here. Without a readable record there are none."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / RECORD).read_bytes()))
    return {}


def is_ours(path: Path) -> bool:
    """Return whether this file of an output folder is still as we wrote it."""
    return _recorded(path.parent).get(path.name) == _digest(read_bytes(path))


def name_aside(path: Path) -> Path:
    """Return a free name beside the file, such as tracks.previous.csv or tracks.previous-2.csv."""
    marks = chain(["previous"], (f"previous-{i}" for i in count(2)))
    return next(aside for mark in marks if not lexists(aside := path.with_name(f"{path.stem}.{mark}{path.suffix}")))


def write_outputs(folder: PathLike, files: Mapping[str, str | bytes | None]) -> None:
    """Write the files as `write_files` does, where None removes an outdated one, but lose nothing of the user's."""
    folder = Path(folder)
    notes = []
    recorded = _recorded(folder)
    planned = dict[str, bytes | str | None]()
    for name, content in files.items():
        new = content.encode() if isinstance(content, str) else content
        path = folder / name
        old = read_bytes(path) if path.is_file() else None
        digest = recorded.pop(name, None)
        foreign = old is not None and old != new and _digest(old) != digest
        if new is None:
            planned |= {} if foreign or old is None else {name: None}
            notes += [f"{path} is not of this run, and was left as it is"] * foreign
            continue
        if foreign:
            planned[str((aside := name_aside(path)).relative_to(folder))] = old
            notes.append(f"{path} was not as jtpmbm had written it, and is kept as {aside.name}")
        planned[name] = new
        recorded[name] = _digest(new)
    write_files(folder, planned | {RECORD: json.dumps(recorded, indent=0, sort_keys=True) + "\n"})
    for inner in {(folder / name).parent for name in files} | {folder}:
        remove_leftovers(inner.glob(".*"))
    for note in notes:
        warn(note)
