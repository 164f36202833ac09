"""What tracking returns."""

import json
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.paths import shown_path, without_folders
from jtpmbm._base.storage.text import PathLike
from jtpmbm._fitting.region import near_positions
from jtpmbm._io.exports.annotated import annotated_bytes, annotated_name, annotated_table, text_bytes
from jtpmbm._io.exports.challenges import isbi_text, mot_text
from jtpmbm._io.exports.lineages import ctc_labels, ctc_text, geff_files, napari_graph
from jtpmbm._io.exports.mended import can_be_mended, mended_table, typed
from jtpmbm._io.exports.packages import arviz_dataset, napari_table, stonesoup_tracks
from jtpmbm._io.exports.workbook import workbook_bytes
from jtpmbm._io.plots.overview import overview, png_bytes
from jtpmbm._io.reading.answers import as_written
from jtpmbm._io.reading.csv_text import csv_text
from jtpmbm._io.reading.foreign.hdf import hdf_bytes
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.report.html import report_html
from jtpmbm._io.report.packing import Contents
from jtpmbm._model.detections import AXES
from jtpmbm._model.model import Model
from jtpmbm._model.toml import model_files
from jtpmbm._tracking.accounting import FATES
from jtpmbm._tracking.folder import Content, Folder, check_spares_input, checked_exports, write_folder
from jtpmbm._tracking.methods.earlier import Earlier
from jtpmbm._tracking.methods.findings import Findings
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.posterior import Posterior
from jtpmbm._tracking.rerun import ARCHIVE, applied_files, archive_bytes, functions_of, has_own_parts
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
        divisions: the possible divisions with their probabilities, as in divisions.csv. None unless objects may divide.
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
    divisions: pd.DataFrame | None = field(default=None, kw_only=True)
    _problem: Problem = field(kw_only=True)
    _findings: Findings = field(kw_only=True)
    _between_lines: pd.DataFrame | None = field(kw_only=True)  # `links`, but with an extent those of whole clusters
    _scan: np.ndarray = field(kw_only=True)
    _fate: np.ndarray = field(kw_only=True)
    _lead: np.ndarray = field(kw_only=True)
    _cautions: tuple[str, ...] = field(default=(), kw_only=True)  # the warnings from reading, fitting and sampling
    _changes: pd.DataFrame | None = field(default=None, kw_only=True)  # since the result that it went on from

    def __repr__(self) -> str:
        return "<Result: {tracks} tracks from {detections} detections in {scans} scans>".format(**self.summary)

    @cached_property
    def posterior(self) -> Posterior:
        """The stored hypotheses with their Bernoullis, the undetected intensity, estimators and draws."""
        return Posterior(self._problem, self._findings)

    def _as_earlier(self) -> Earlier | None:
        return None if self.links is None or self.links.empty else Earlier(self.tracks, self.links, self.ghosts)

    @property
    def _applied(self) -> pd.DataFrame | None:
        """The table of the corrections that it was made with."""
        answers = self._problem.recording.answers
        return None if answers is None else as_written(answers)

    @cached_property
    def _members(self) -> pd.DataFrame:
        """The lines of `tracks` that have a `row`, with one for each detection of a cluster, by row."""
        row = self._problem.scene.row
        further = self._lead >= 0
        leads = pd.DataFrame({"row": row[self._lead[further]], "member": row[further]})
        held = self.tracks.dropna(subset="row").rename_axis("line").reset_index().astype({"row": np.int64})
        others = held.merge(leads, on="row").drop(columns="row").rename(columns={"member": "row"})
        return pd.concat([held, others]).sort_values(["line", "row"], ignore_index=True) if len(others) else held

    @cached_property
    def _shown(self) -> Recording:
        """Detections without a position are drawn where their tracks were, and the others not at all."""
        recording = self._problem.recording
        held = self.tracks.dropna(subset="row")
        if not recording.placeless:
            return recording
        position = held[list(AXES[: self.model.dimensions])].to_numpy()
        placed = {"position": position, "scan": self._scan[held.index], "row": held["row"].to_numpy(np.int64)}
        return replace(recording, detections=replace(recording.detections, **placed))

    @cached_property
    def _far(self) -> np.ndarray:
        """Which shown detections are in no track, and so far from the others that pictures leave them out of view."""
        detections = self._shown.detections
        if not len(detections.row) or self._shown.placeless:
            return np.zeros(len(detections.row), bool)
        near = near_positions([detections])
        outside = ((detections.position < near.min(0)) | (detections.position > near.max(0))).any(1)
        return outside & ~np.isin(detections.row, self._members["row"])

    def _report(self) -> Contents:
        tables = self.tracks, self._scan, self._members, self._between_lines, self.ghosts, self.divisions, self.traces
        said = dict.fromkeys([*self._cautions, *self.summary["warnings"]])
        warnings = [without_folders(warning, self._problem.recording.table.source) for warning in said]
        functions = functions_of(self._problem)
        in_python = functions if functions or has_own_parts(self._problem) else None
        return Contents(self._shown, *tables, self.model, self.summary, warnings, self._far, self._changes, in_python)

    def _shown_summary(self) -> dict[str, Any]:
        settings = self.summary["settings"]
        paths = {
            name: shown_path(value)
            for name in ("start", "move_probabilities")
            if os.path.isabs(value := str(settings.get(name)))
        }
        return self.summary | {"settings": settings | paths}

    def plot(self, truth: pd.DataFrame | None = None) -> "Figure":
        """A matplotlib figure of the tracks over the detections, and over a truth with `track_id`, `x` and `y`."""
        return overview(self._shown.detections, self.tracks, self._scan, self._far, truth)

    def annotated(self) -> pd.DataFrame:
        """A copy of the table of detections, with each one's `track_id` (if it has one), `confidence` and `fate`."""
        fate = np.full(len(self._problem.recording.table), None)
        real = self._fate >= 0
        fate[self._problem.scene.row[real]] = np.array(FATES, object)[self._fate[real]]
        return annotated_table(self._problem.recording, self._members, self.links, fate)

    def mended(self) -> pd.DataFrame:
        """A copy of a table of poses, or of a wide one, in which each track stays under one individual's name."""
        table = self._problem.recording.table
        if table.wide is None or not can_be_mended(table):
            raise InputError("only a table of named points and individuals can be mended; see annotated()")
        return typed(self._mended, table.wide.table)

    @cached_property
    def _mended(self) -> pd.DataFrame:
        """With the cells as they were written."""
        return mended_table(self._problem.recording, self.tracks)

    @cached_property
    def _ctc_labels(self) -> pd.DataFrame:
        return ctc_labels(self._problem.recording, self.tracks, self._scan)

    def _ctc_rows(self) -> pd.DataFrame:
        """The label that each detection of a track must get in the challenge's images."""
        labels = self._ctc_labels[["frame", "label"]]
        return self._members[["row", "line"]].join(labels, on="line").drop(columns="line")

    def to_napari(self) -> np.ndarray:
        """Return the array for `viewer.add_tracks`: track, frame from 0, then z if there is one, y and x."""
        return napari_table(self._problem.recording, self.tracks, self._scan).to_numpy(float)

    def to_napari_graph(self) -> dict[int, list[int]]:
        """Return the `graph` for `viewer.add_tracks`: each daughter's `track_id`, with a list of her mother's."""
        return napari_graph(self.tracks)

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
            export: further files, from "mot", "isbi", "napari", "ctc", "geff" and "xlsx".
        """
        recording = self._problem.recording
        wanted = checked_exports(export)
        check_spares_input(folder, recording.table.source)
        located = recording, self.tracks, self._scan
        tables = {
            "tracks.csv": self.tracks,
            "links.csv": None if self.links is None else self.links.assign(error=self.link_errors),
            "traces.csv": self.traces,
            "ghosts.csv": self.ghosts if self.model.ghost else None,
            "divisions.csv": self.divisions,
        }
        files: dict[str, Content] = {name: csv_text(table) for name, table in tables.items() if table is not None}
        files |= model_files(folder, self.model) | applied_files(folder, recording)
        files["summary.json"] = json.dumps(self._shown_summary(), indent=2, allow_nan=False) + "\n"
        exports: dict[str, Callable[[], Content | Folder]] = {
            "mot": lambda: mot_text(*located),
            "isbi": lambda: isbi_text(*located),
            "napari": lambda: csv_text(napari_table(*located)),
            "ctc": lambda: ctc_text(self._ctc_labels),
            "geff": lambda: geff_files(*located, self.links),
            "xlsx": lambda: workbook_bytes(self.annotated(), recording.table),
        }
        extras: dict[str, Callable[[], Content | Folder]] = {
            annotated_name(recording.table): lambda: annotated_bytes(recording.table, self.annotated()),
            "tracks.png": lambda: png_bytes(self.plot()),
            "report.html": lambda: report_html(self._report()),
            ARCHIVE: lambda: archive_bytes(self._problem, wanted),
        }
        if can_be_mended(recording.table):
            extras["mended.csv"] = lambda: text_bytes(recording.table, self._mended)
            if (wide := recording.table.wide) is not None and wide.table.kind == "hdf":
                extras["mended.h5"] = lambda: hdf_bytes(wide.table.stored, self.mended())
        if "ctc" in wanted:
            extras["res_track_rows.csv"] = lambda: csv_text(self._ctc_rows())
        if "napari" in wanted and self.divisions is not None:
            extras["tracks_napari_graph.json"] = lambda: json.dumps(list(self.to_napari_graph().items())) + "\n"
        write_folder(folder, files, extras | {name: exports[name] for name in wanted})
