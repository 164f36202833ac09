"""What tracking returns."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jtpmbm._checks.errors import InputError
from jtpmbm._exports.annotated import annotated_bytes, annotated_name, annotated_table, text_bytes
from jtpmbm._exports.challenges import isbi_text, mot_text
from jtpmbm._exports.mended import can_be_mended, mended_table
from jtpmbm._exports.packages import arviz_dataset, napari_table, stonesoup_tracks
from jtpmbm._exports.workbook import workbook_bytes
from jtpmbm._files.csv_text import csv_text
from jtpmbm._files.toml import model_files
from jtpmbm._methods.findings import Findings
from jtpmbm._methods.problem import Problem
from jtpmbm._model.model import Model
from jtpmbm._plots.overview import overview, png_bytes
from jtpmbm._plots.report import report_html
from jtpmbm._storage.text import PathLike
from jtpmbm._tracking.accounting import FATES
from jtpmbm._tracking.folder import Content, check_spares_input, checked_exports, write_folder
from jtpmbm._tracking.posterior import Posterior
from jtpmbm._tracking.traces import Statistics, kept_traces, sample_traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        link_errors: the Monte Carlo standard error of each line of `links`; NaN where it is not known.
        ghosts: the detections that were taken for ghosts, as in ghosts.csv. Empty unless the model has ghosts.
    """

    tracks: pd.DataFrame
    links: pd.DataFrame | None
    covariances: np.ndarray
    best: list[list[int]]
    traces: pd.DataFrame | None
    model: Model
    summary: dict[str, Any]
    link_errors: pd.Series | None = field(kw_only=True)
    ghosts: pd.DataFrame = field(kw_only=True)
    _problem: Problem = field(kw_only=True)
    _findings: Findings = field(kw_only=True)
    _scan: np.ndarray = field(kw_only=True)
    _fate: np.ndarray = field(kw_only=True)

    def __repr__(self) -> str:
        return "<Result: {tracks} tracks from {detections} detections in {scans} scans>".format(**self.summary)

    @cached_property
    def posterior(self) -> Posterior:
        """The stored hypotheses with their Bernoullis, the undetected intensity, estimators and draws."""
        return Posterior(self._problem, self._findings)

    def plot(self, truth: pd.DataFrame | None = None) -> "Figure":
        """A matplotlib figure of the tracks over the detections, and over a truth with `track_id`, `x` and `y`."""
        return overview(self._problem.recording.detections, self.tracks, self._scan, truth)

    def annotated(self) -> pd.DataFrame:
        """A copy of the table of detections, with each one's `track_id` (if it has one), `confidence` and `fate`."""
        fate = np.full(len(self._problem.recording.table), None)
        real = self._fate >= 0
        fate[self._problem.scene.row[real]] = np.array(FATES, object)[self._fate[real]]
        return annotated_table(self._problem.recording, self.tracks, self.links, fate)

    def mended(self) -> pd.DataFrame:
        """A copy of a table of poses, or of a wide one, in which each track stays under one individual's name."""
        if not can_be_mended(self._problem.recording.table):
            raise InputError("only a table of named points and individuals can be mended; see annotated()")
        return mended_table(self._problem.recording, self.tracks)

    def to_napari(self) -> np.ndarray:
        """For `viewer.add_tracks`: track, frame from 0, then z if there is one, y and x."""
        return napari_table(self._problem.recording, self.tracks, self._scan).to_numpy(float)

    def to_arviz(self, statistics: Statistics | None = None) -> Any:
        """The kept `log_weight` and number of `tracks` by chain and draw, as an xarray Dataset.

        Args:
            statistics: by name, functions from a hypothesis's tracks, as in `best`, to a number or an array. They
                become further traces, and all draws are then the stored samples; `track(samples=...)` stores more.
        """
        if self.traces is None:
            raise InputError(f"the method {self.summary['method']} keeps no traces")
        if statistics is None:
            return arviz_dataset(kept_traces(self.traces))
        return arviz_dataset(sample_traces(self._problem, self._findings, statistics))

    def to_stonesoup(self) -> set[Any]:
        """Stone Soup tracks of Gaussian states, ordered x, vx, y, vy. Plain numbers count as seconds since 1970."""
        return stonesoup_tracks(self._problem.recording, self.model, self.tracks, self.covariances, self._scan)

    def save(self, folder: PathLike, export: Collection[str] | str = ()) -> None:
        """Write the output folder. Earlier files are replaced only once all the new ones are on the disk.

        Args:
            export: further files, from "mot", "isbi", "napari" and "xlsx".
        """
        recording, wanted = self._problem.recording, checked_exports(export)
        check_spares_input(folder, recording.table.source)
        located = recording, self.tracks, self._scan
        tables = {
            "tracks.csv": self.tracks,
            "links.csv": None if self.links is None else self.links.assign(error=self.link_errors),
            "traces.csv": self.traces,
            "ghosts.csv": self.ghosts if self.model.ghost else None,
        }
        files: dict[str, Content] = {name: csv_text(table) for name, table in tables.items() if table is not None}
        files |= model_files(folder, self.model)
        files["summary.json"] = json.dumps(self.summary, indent=2, allow_nan=False) + "\n"
        exports: dict[str, Callable[[], Content]] = {
            "mot": lambda: mot_text(*located),
            "isbi": lambda: isbi_text(*located),
            "napari": lambda: csv_text(napari_table(*located)),
            "xlsx": lambda: workbook_bytes(self.annotated(), recording.table),
        }
        extras: dict[str, Callable[[], Content]] = {
            annotated_name(recording.table): lambda: annotated_bytes(recording.table, self.annotated()),
            "tracks.png": lambda: png_bytes(self.plot()),
            "report.html": lambda: report_html(
                *located, self.links, self.ghosts, self.traces, self.model, self.summary
            ),
        }
        if can_be_mended(recording.table):
            extras["mended.csv"] = lambda: text_bytes(recording.table, self.mended())
        write_folder(folder, files, extras | {name: exports[name] for name in wanted})
