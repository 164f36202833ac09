"""The output folder."""

import json
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING

from jtpmbm._errors import InputError, warn
from jtpmbm._exports.annotated import annotated_file, workbook_bytes
from jtpmbm._exports.challenges import isbi_text, mot_text
from jtpmbm._exports.packages import napari_table
from jtpmbm._files.atomic import check_spares, write_files
from jtpmbm._files.csv_text import csv_text
from jtpmbm._files.text import PathLike
from jtpmbm._files.toml import model_files
from jtpmbm._options import one_of
from jtpmbm._plots.overview import png_bytes
from jtpmbm._plots.report import report_html

if TYPE_CHECKING:
    from jtpmbm._tracking.result import Result

_EXPORTS = {"mot": "tracks_mot.txt", "isbi": "tracks_isbi.xml", "napari": "tracks_napari.csv", "xlsx": "annotated.xlsx"}
# Those of an earlier run are removed where this one has none, so that a folder never mixes two runs.
_OPTIONAL = ("links.csv", "traces.csv", "ghosts.csv", "annotated.csv", "annotated.parquet", *_EXPORTS.values())
_ALWAYS = ("tracks.csv", "tracks.png", "report.html", "summary.json")


def checked_exports(export: Collection[str] | str) -> list[str]:
    names = export.split(",") if isinstance(export, str) else export
    return [one_of("export", name.strip(), _EXPORTS) for name in names if name]


def check_spares_input(folder: PathLike, source: PathLike) -> None:
    for name in (*_ALWAYS, *_OPTIONAL, "model.toml"):
        check_spares(Path(folder, name), source)


def write_folder(result: "Result", folder: PathLike, export: Collection[str] | str) -> None:
    recording, tracks, scan, wanted = result._problem.recording, result.tracks, result._scan, checked_exports(export)
    check_spares_input(folder, recording.table.source)
    annotated = result.annotated()
    links = None if result.links is None else result.links.assign(error=result.link_errors)
    tables = {"tracks.csv": tracks, "links.csv": links, "traces.csv": result.traces}
    tables["ghosts.csv"] = result.ghosts if result.model.ghost else None
    files: dict[str, str | bytes | None] = dict.fromkeys(_OPTIONAL)
    files |= {name: csv_text(table) for name, table in tables.items() if table is not None}
    files |= dict([annotated_file(recording.table, annotated)])
    writers: dict[str, Callable[[], str | bytes]] = {
        "mot": lambda: mot_text(recording, tracks, scan),
        "isbi": lambda: isbi_text(recording, tracks, scan),
        "napari": lambda: csv_text(napari_table(recording, tracks, scan)),
        "xlsx": lambda: workbook_bytes(annotated, recording.table),
    }
    for name in wanted:
        try:
            files[_EXPORTS[name]] = writers[name]()
        except InputError as error:  # the run's other files must not be lost over it
            warn(f"{_EXPORTS[name]} was not written: {error}")
    files |= model_files(folder, result.model)
    files |= {
        "tracks.png": png_bytes(result.plot()),
        "report.html": report_html(
            recording, tracks, scan, result.links, result.ghosts, result.traces, result.model, result.summary
        ),
        "summary.json": json.dumps(result.summary, indent=2, allow_nan=False) + "\n",
    }
    write_files(folder, files)
