"""The output folder: which files it holds, and that they never replace the input or mix two runs."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TypeAlias

from jtpmbm._checks.errors import InputError, warn
from jtpmbm._checks.options import one_of
from jtpmbm._storage.atomic import check_spares, write_files
from jtpmbm._storage.text import PathLike

Content: TypeAlias = str | bytes

_EXPORTS = {"mot": "tracks_mot.txt", "isbi": "tracks_isbi.xml", "napari": "tracks_napari.csv", "xlsx": "annotated.xlsx"}
# Those of an earlier run are removed where this one has none.
_OPTIONAL = ("links.csv", "traces.csv", "ghosts.csv", "annotated.csv", "annotated.parquet", *_EXPORTS.values())
_ALWAYS = ("tracks.csv", "tracks.png", "report.html", "summary.json")


def checked_exports(export: Collection[str] | str) -> list[str]:
    names = export.split(",") if isinstance(export, str) else export
    return [one_of("export", name.strip(), _EXPORTS) for name in names if name]


def check_spares_input(folder: PathLike, source: PathLike) -> None:
    for name in (*_ALWAYS, *_OPTIONAL, "model.toml"):
        check_spares(Path(folder, name), source)


def write_folder(folder: PathLike, files: Mapping[str, Content], exports: Mapping[str, Callable[[], Content]]) -> None:
    """`exports` has a function that makes each further file."""
    made: dict[str, Content | None] = {**dict.fromkeys(_OPTIONAL), **files}
    for name, make in exports.items():
        try:
            made[_EXPORTS[name]] = make()
        except InputError as error:  # the run's other files must not be lost over it
            warn(f"{_EXPORTS[name]} was not written: {error}")
    write_files(folder, made)
