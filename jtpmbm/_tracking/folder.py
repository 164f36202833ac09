"""The output folder: which files it holds, and that they never replace the input or mix two runs."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TypeAlias

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._base.checks.importing import optional
from jtpmbm._base.checks.options import one_of
from jtpmbm._base.storage.atomic import InUseError, check_spares
from jtpmbm._base.storage.outputs import write_outputs
from jtpmbm._base.storage.text import PathLike
from jtpmbm._io.exports.annotated import ADDED
from jtpmbm._io.exports.challenges import check_flat, check_one_recording
from jtpmbm._io.exports.workbook import check_fits_a_sheet
from jtpmbm._io.reading.recording import Recording
from jtpmbm._tracking.rerun import APPLIED, ARCHIVE

Content: TypeAlias = str | bytes
Folder: TypeAlias = Mapping[str, Content]  # files by their paths in it

_EXPORTS = {
    "mot": "tracks_mot.txt",
    "isbi": "tracks_isbi.xml",
    "napari": "tracks_napari.csv",
    "xlsx": "annotated.xlsx",
    "ctc": "res_track.txt",
    "geff": "tracks.geff",
}
# Those of an earlier run are removed where this one has none.
_OPTIONAL = (
    "links.csv",
    "traces.csv",
    "ghosts.csv",
    "divisions.csv",
    "tracks_napari_graph.json",
    "annotated.csv",
    "annotated.parquet",
    "mended.csv",
    "mended.h5",
    "res_track_rows.csv",
    APPLIED,
    *_EXPORTS.values(),
)
_ALWAYS = ("tracks.csv", "tracks.png", "report.html", "summary.json", "model.toml", ARCHIVE)


def checked_exports(export: Collection[str] | str) -> list[str]:
    names = export.split(",") if isinstance(export, str) else export
    wanted = [one_of("export", name.strip(), _EXPORTS) for name in names if name]
    if "geff" in wanted:
        optional("geff", "geff")
    return wanted


def check_exportable(recording: Recording, wanted: Collection[str]) -> None:
    """Refuse now what could only be refused after the run."""
    for name in wanted:
        try:
            if name == "xlsx":
                check_fits_a_sheet(len(recording.table), len(recording.table.names) + len(ADDED))
            else:
                check_one_recording(recording)
            if name == "mot":
                check_flat(recording)
        except InputError as error:
            raise InputError(f"the export {name} cannot be written: {error}") from None


def check_spares_input(folder: PathLike, source: PathLike) -> None:
    for name in (*_ALWAYS, *_OPTIONAL):
        check_spares(Path(folder, name), source)


def check_spares_corrections(folder: PathLike, source: PathLike) -> None:
    """The folder's own corrections may be given again, since it keeps all that they say."""
    if Path(source).name != APPLIED:
        check_spares_input(folder, source)


def write_folder(
    folder: PathLike, files: Mapping[str, Content], extras: Mapping[str, Callable[[], Content | Folder]]
) -> None:
    """`extras` has a function that makes each further file or folder, by its name or that of its export."""
    made: dict[str, Content | None] = {**dict.fromkeys(_OPTIONAL), **files}
    earlier = sorted(Path(folder, _EXPORTS["geff"]).rglob("*"), reverse=True)
    made |= {path.relative_to(folder).as_posix(): None for path in earlier if path.is_file()}
    for name, make in {_EXPORTS.get(name, name): make for name, make in extras.items()}.items():
        try:
            content = make()
            made |= (
                {f"{name}/{path}": inner for path, inner in content.items()}
                if isinstance(content, Mapping)
                else {name: content}
            )
        except Exception as error:  # the run's other files must not be lost over it
            made[name] = None
            warn(f"{name} was not written: {error if isinstance(error, InputError) else repr(error)}")
    try:
        write_outputs(folder, made)
    except InUseError as error:
        aside = next(path for i in count(1) if not (path := Path(folder, f"newer-{i}")).exists())
        write_outputs(aside, made)
        raise InputError(f"{error}; the earlier results are as they were, and the new ones are in {aside}") from None
    for path in [*earlier, Path(folder, _EXPORTS["geff"])]:
        with suppress(OSError):
            path.rmdir()  # if it is an empty folder now
