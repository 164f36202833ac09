"""What an output folder keeps so that it can be corrected by itself: the input, the options and the answers so far."""

import io
import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._base.storage.formats import check_format
from jtpmbm._base.storage.outputs import is_ours, name_aside
from jtpmbm._base.storage.text import PathLike, read_bytes
from jtpmbm._io.exports.workbook import workbook_bytes
from jtpmbm._io.reading.answers import ROWS, WITHDRAWN, answers_table, as_written, read_answers
from jtpmbm._io.reading.csv_text import csv_text
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.reading.table import Original, Table
from jtpmbm._tracking.methods.problem import Problem

ARCHIVE, APPLIED = "rerun.zip", "applied_corrections.csv"
_FORMAT = 1
_ABOUT, _INPUT = "run.json", "input/"


class Rerun(NamedTuple):
    detections: Original
    options: dict[str, Any]  # for `track`
    functions: list[str]  # the options that were the user's code, which no file can hold


def functions_of(problem: Problem) -> list[str]:
    given = {"link_log_ratio": problem.recording.detections.link_log_ratio, "moves": problem.settings.moves}
    return [name for name, function in given.items() if function]


def has_own_parts(problem: Problem) -> bool:
    """Return whether the model's file can be read only beside a class of the user's."""
    model = problem.model
    parts = (model.motion, model.sensor, model.filter, *model.feature)
    return any(part is not None and not type(part).__module__.startswith("jtpmbm.") for part in parts)


def _as_read(table: Table) -> Table:
    return table.wide.table if table.wide else table


def _options(problem: Problem, exports: Sequence[str]) -> dict[str, Any]:
    """A tuning file or a function in `move_probabilities` is left out, which changes no probability."""
    recording = problem.recording
    options = {name: value for name, value in problem.settings.describe().items() if name not in ("start", "moves")}
    mixture = problem.settings.move_probabilities
    if callable(mixture) or (isinstance(mixture, str | os.PathLike) and os.path.exists(mixture)):
        del options["move_probabilities"]
    reading = {"columns": dict(_as_read(recording.table).given), "group": recording.columns.get("group")}
    return options | reading | {"divide": problem.divide, "export": list(exports)}


def _input_files(table: Table) -> tuple[str, dict[str, bytes]]:
    """Return the kind of the input, and its files. Of a workbook, only the sheet that was read is kept."""
    assert table.original is not None
    content = table.original.content
    if isinstance(content, pd.DataFrame):
        texts = {name: "string" for name, column in content.items() if column.dtype == object}
        return "frame", {"table.parquet": content.astype(texts).to_parquet()}
    if not isinstance(content, bytes):
        return "folder", dict(content)
    if table.kind == "xlsx":
        content = workbook_bytes(table.stored[1:].set_axis(table.stored.iloc[0].tolist(), axis=1), table)
    return "file", {Path(table.source).name: content}


def archive_bytes(problem: Problem, exports: Sequence[str]) -> bytes:
    table = _as_read(problem.recording.table)
    kind, files = _input_files(table)
    about = {"format": _FORMAT, "source": Path(table.source).name, "kind": kind}
    about |= {"options": _options(problem, exports), "functions": functions_of(problem)}
    members = {_ABOUT: json.dumps(about, indent=2).encode()} | {_INPUT + name: data for name, data in files.items()}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def read_rerun(folder: PathLike) -> Rerun:
    path = Path(folder, ARCHIVE)
    if not path.is_file():
        advice = "name a result's folder, or use track with --corrections and --start"
        raise InputError(f"{folder} has no {ARCHIVE} with the detections; {advice}")
    stored = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(stored)) as archive:
            about = json.loads(archive.read(_ABOUT))
            check_format(about["format"], _FORMAT, path)
            files = {name[len(_INPUT) :]: archive.read(name) for name in archive.namelist() if name.startswith(_INPUT)}
        content: Any = files if about["kind"] == "folder" else files.popitem()[1]
        content = pd.read_parquet(io.BytesIO(content)) if about["kind"] == "frame" else content
        return Rerun(Original(about["source"], content), dict(about["options"]), list(about["functions"]))
    except InputError:
        raise
    except Exception as error:  # libraries raise all sorts of errors for a damaged file
        raise InputError(f"{path} is not as jtpmbm wrote it ({error}); use track with --corrections") from None


def applied_in(folder: Any) -> Path | None:
    """Return the file of the corrections that the result in a folder was made with, if that is one and has any."""
    is_path = isinstance(folder, str | os.PathLike)
    return Path(folder, APPLIED) if is_path and Path(folder, APPLIED).is_file() else None


def _is_outdated(path: Path, recording: Recording) -> bool:
    """Return whether the recording has each answer of this file, or a later one about the same rows."""
    try:
        old = read_answers(answers_table(path), recording)
    except InputError:
        return False
    old = old[old["linked"] != WITHDRAWN]
    new = old[:0] if recording.answers is None else recording.answers
    both = old.merge(new, on=ROWS, suffixes=("", "_now"))
    return int(((both["linked"] == both["linked_now"]) | (both["answered"] <= both["answered_now"])).sum()) == len(old)


def applied_files(folder: PathLike, recording: Recording) -> dict[str, str | bytes]:
    """What to write so that the folder holds the recording's answers, and loses none that it held before."""
    files: dict[str, str | bytes] = {}
    if recording.answers is not None:
        files[APPLIED] = csv_text(as_written(recording.answers))
    if (path := applied_in(folder)) and is_ours(path) and not _is_outdated(path, recording):
        aside = name_aside(path)
        files[aside.name] = read_bytes(path)
        warn(f"the result in {folder} was made with corrections that this run lacks; they are kept as {aside.name}")
    return files
