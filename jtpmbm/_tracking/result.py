"""What tracking returns."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jtpmbm._errors import InputError
from jtpmbm._files.atomic import write_files
from jtpmbm._files.states import csv_text
from jtpmbm._files.text import PathLike
from jtpmbm._files.toml import model_text, read_model
from jtpmbm._model.model import Model
from jtpmbm._plots.overview import overview, png_bytes
from jtpmbm._tracking.findings import Findings
from jtpmbm._tracking.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILES = ("tracks.csv", "links.csv", "model.toml", "tracks.png", "summary.json")


def check_spares_input(folder: PathLike, source: PathLike) -> None:
    for name in _FILES:
        if os.path.exists(path := Path(folder, name)) and os.path.exists(source) and os.path.samefile(path, source):
            raise InputError(f"writing to {folder} would replace the input {source}; choose another folder")


def _holds(path: Path, model: Model) -> bool:
    try:
        return model_text(read_model(path)) == model_text(model)
    except InputError:
        return False


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Tracks, and how sure they are.

    Attributes:
        tracks: a line for each track and scan, as in tracks.csv.
        links: `from_row`, `to_row` and `probability`. None for methods that do not sample.
        covariances: (line of `tracks`, state, state).
        best: the best hypothesis, as the rows of each of its tracks.
        traces: `chain`, `iteration`, `log_weight`, `tracks`, and whether the state was `kept`. Samplers only.
        model: the one that was given or fitted.
        summary: as in summary.json.
    """

    tracks: pd.DataFrame
    links: pd.DataFrame | None
    covariances: np.ndarray
    best: list[list[int]]
    traces: pd.DataFrame | None
    model: Model
    summary: dict[str, Any]
    _problem: Problem = field(kw_only=True)
    _findings: Findings = field(kw_only=True)
    _scan: np.ndarray = field(kw_only=True)

    def __repr__(self) -> str:
        return "<Result: {tracks} tracks from {detections} detections in {scans} scans>".format(**self.summary)

    def plot(self, truth: pd.DataFrame | None = None) -> "Figure":
        """A matplotlib figure of the tracks over the detections, and over a truth with `track_id`, `x` and `y`."""
        return overview(self._problem.recording.detections, self.tracks, self._scan, truth)

    def save(self, folder: PathLike) -> None:
        """Write the output folder. Earlier files are replaced only once all the new ones are on the disk."""
        check_spares_input(folder, self._problem.recording.table.source)
        files: dict[str, str | bytes | None] = {
            "tracks.csv": csv_text(self.tracks),
            "links.csv": None if self.links is None else csv_text(self.links),
            "model.toml": model_text(self.model),
            "tracks.png": png_bytes(self.plot()),
            "summary.json": json.dumps(self.summary, indent=2, allow_nan=False) + "\n",
        }
        # It may be the user's own file, with their comments.
        if _holds(Path(folder, "model.toml"), self.model):
            del files["model.toml"]
        write_files(folder, files)
