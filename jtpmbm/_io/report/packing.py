"""A result as the data of the page.

Its *dots* are the detections in order of scan, and its *points* are the lines of the tracks.
"""

import base64
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jtpmbm._fitting.describe import described_parts
from jtpmbm._io.exports.annotated import row_tracks, track_links
from jtpmbm._io.reading.answers import as_written
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.report.assessment import assess, explain_chains
from jtpmbm._io.report.questions import questions
from jtpmbm._io.report.timeline import clock_of, groups_of, shown_scans
from jtpmbm._model.detections import AXES
from jtpmbm._model.model import Model
from jtpmbm._model.offsets import time_offsets
from jtpmbm._model.toml import model_text
from jtpmbm._model.wording import Units

_FAINTEST = 0.01  # link that is shown
_TRACE_POINTS, _TRACED_CHAINS = 600, 16


class Contents(NamedTuple):
    """What a report shows. Most fields are a result's."""

    recording: Recording
    tracks: pd.DataFrame
    scan: np.ndarray  # of each line of `tracks`
    members: pd.DataFrame  # `track_id` and `row` of all their detections
    links: pd.DataFrame | None
    ghosts: pd.DataFrame
    divisions: pd.DataFrame | None
    traces: pd.DataFrame | None
    model: Model
    summary: dict[str, Any]
    warnings: Sequence[str]
    far: np.ndarray  # whether the whole view leaves out each detection
    changes: pd.DataFrame | None  # since the result that it went on from
    functions: Sequence[str] | None  # that a corrected run must be given, if only Python can make one


def _packed(**columns: Any) -> dict[str, str]:
    """Little-endian arrays in base64, each marked `i` for int32 or `f` for float32."""
    kinds = {name: "f" if np.asarray(values).dtype.kind == "f" else "i" for name, values in columns.items()}
    return {
        name: kind + base64.b64encode(np.asarray(columns[name], f"<{kind}4").tobytes()).decode()
        for name, kind in kinds.items()
    }


def _traces(traces: pd.DataFrame | None) -> list[dict[str, list[Any]]]:
    chains = [] if traces is None else [trace for chain, trace in traces.groupby("chain") if chain < _TRACED_CHAINS]
    return [
        trace[np.isfinite(trace["log_weight"])][:: len(trace) // _TRACE_POINTS + 1].round(2).to_dict("list")
        for trace in chains
    ]


def _fingerprint(recording: Recording) -> str:
    """Return a name for these detections, which is the same in all their results. A browser keeps answers under it."""
    table = recording.table
    digest = hashlib.sha256(str(len(table)).encode())
    for name, cells in zip(table.names, table.cells, strict=True):
        if name.strip() in recording.columns.values():
            digest.update(pd.util.hash_array(cells).tobytes())
    return digest.hexdigest()[:24]


def _length_unit(recording: Recording) -> str:
    if recording.projection:
        return "m"
    table = recording.table
    columns = table.found.get("range" if recording.polar else "x")
    return table.unit(columns[0]) if columns and not recording.placeless else ""


class _Packer:
    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.detections = contents.recording.detections
        self.order = np.argsort(self.detections.scan, kind="stable")
        self.row = self.detections.row[self.order]
        self.axes = AXES[: self.detections.position.shape[1]]
        self.dot = np.full(len(contents.recording.table) + 1, -1)
        self.dot[self.row] = np.arange(len(self.row))
        self.origin = self.detections.position[~contents.far].min(0) if len(self.row) else np.zeros(len(self.axes))
        self.scans = shown_scans(self.detections, contents.scan)
        self.made = track_links(contents.tracks, contents.links)

    def _among_dots(self, links: pd.DataFrame) -> pd.DataFrame:
        """A detection without a position has a dot only if it is in a track."""
        links = links.assign(
            start=self.dot[links["from_row"].to_numpy(int)], end=self.dot[links["to_row"].to_numpy(int)]
        )
        return links[(links["start"] >= 0) & (links["end"] >= 0)]

    def _chances(self, links: pd.DataFrame) -> dict[str, np.ndarray]:
        """Return the probabilities that nothing follows each dot, that nothing comes before it, and that it divides."""
        onward, back = (np.bincount(links[end], links["probability"], len(self.dot)) for end in ("from_row", "to_row"))
        divides = np.zeros(len(self.dot))
        if (divisions := self.contents.divisions) is not None:
            divides += np.bincount(divisions["mother_row"], divisions["probability"], len(self.dot))
        chances = {"ends": 1.0 - onward + divides, "begins": 1.0 - back}  # a division has two links
        chances |= {} if divisions is None else {"divides": divides}
        return {name: np.clip(chance[self.row], 0, 1) for name, chance in chances.items()}

    def dots(self) -> dict[str, str]:
        recording = self.contents.recording
        columns = dict(zip(self.axes, (self.detections.position[self.order] - self.origin).T, strict=True))
        if self.contents.far.any():
            columns["far"] = self.contents.far[self.order]
        if recording.has_boxes:
            columns |= {name: recording.further.numbers(name, True)[self.row] for name in ("width", "height")}
        if recording.table.line is not None:
            columns["line"] = recording.table.line[self.row]
        if recording.sensors:
            columns["sensor"] = pd.Index(recording.sensors).get_indexer(self._sensors()[self.order])
        if self.contents.links is not None:
            columns |= self._chances(self.contents.links)
        return _packed(
            **columns,
            scan=np.searchsorted(self.scans, self.detections.scan[self.order]),
            row=self.row,
            track=np.maximum(row_tracks(recording, self.contents.members)[self.row], 0),
        )

    def _sensors(self) -> np.ndarray:
        """Return the name of each detection's sensor."""
        if (sensor := self.detections.sensor) is None:
            return self.detections.text("sensor")
        return np.array(sensor.names, object)[sensor.index[self.detections.scan]]

    def _lateness(self) -> np.ndarray | float:
        """Return how late the clock of each line's sensor is. The tracks' table has its states at those times."""
        model = self.contents.model
        tracks = self.contents.tracks
        if not time_offsets(model).any():
            return 0.0
        if "sensor" in tracks:
            names = tracks["sensor"]
        else:
            names = pd.Series(self._sensors(), self.detections.row)[tracks["row"].to_numpy(int)]
        offsets = dict(zip((source.name for source in model.source), time_offsets(model), strict=True))
        return np.asarray(names.map(offsets).fillna(0.0), float)

    def points(self) -> dict[str, str]:
        tracks = self.contents.tracks
        late = self._lateness()
        columns = {
            axis: np.asarray(tracks[axis] - late * tracks.get(f"v{axis}", 0.0) - low, float)
            for axis, low in zip(self.axes, self.origin, strict=True)
        }
        if self.contents.recording.has_boxes:
            columns |= {name: tracks[name] for name in ("width", "height")}
        if "parent_id" in tracks:
            columns["mother"] = tracks["parent_id"].fillna(0).to_numpy(int)
        return _packed(
            **columns,
            scan=np.searchsorted(self.scans, self.contents.scan),
            track=tracks["track_id"],
            dot=self.dot[tracks["row"].fillna(-1).to_numpy(int)],
            existence=tracks["existence"].to_numpy(float),
            real=tracks["track_probability"].to_numpy(float),
        )

    def links(self) -> dict[str, str]:
        """The tracks' own and all others that are not too faint, in order of their ends."""
        shown = self.made.assign(made=1).fillna({"probability": 1.0})
        links = self.contents.links
        if links is not None:
            others = links[links["probability"] >= _FAINTEST].assign(made=0)
            shown = pd.concat([shown, others]).drop_duplicates(["from_row", "to_row"])
        shown = self._among_dots(shown).sort_values("end", kind="stable")
        return _packed(**{name: shown[name] for name in ("start", "end", "probability", "made")})

    def questions(self) -> dict[str, str] | None:
        if self.contents.links is None:
            return None
        listed = self._among_dots(questions(self.contents.tracks, self.contents.links))
        return _packed(start=listed["start"], end=listed["end"])

    def divisions(self) -> dict[str, str] | None:
        """All that are possible, with the mother's `track` where the tracks have made them. The most doubtful lead."""
        if self.contents.divisions is None:
            return None
        table = self.contents.divisions
        doubt = table["probability"].where(table["track_id"].isna(), 1 - table["probability"])
        table = table.iloc[np.argsort(-doubt.to_numpy(), kind="stable")]
        return _packed(
            **{name: self.dot[table[f"{name}_row"]] for name in ("mother", "daughter", "sister")},
            track=table["track_id"].fillna(0).to_numpy(int),
            probability=table["probability"].to_numpy(float),
        )

    def correcting(self) -> dict[str, Any] | None:
        """The corrections that this run was given, and what the page needs to take more. None if it can take none."""
        if self.contents.links is None:
            return None
        recording = self.contents.recording
        applied = recording.answers
        return {
            "applied": [] if applied is None else as_written(applied).astype("string").fillna("").to_numpy().tolist(),
            "fingerprint": _fingerprint(recording),
            "rows": len(recording.table),
            "functions": self.contents.functions,
        }


def page_data(contents: Contents) -> dict[str, Any]:
    packer = _Packer(contents)
    summary = contents.summary
    recording = contents.recording
    detections = recording.detections
    ghosts = contents.ghosts[packer.dot[contents.ghosts["row"]] >= 0]
    units = Units(_length_unit(recording), detections.period if detections.clock == "time" else None)
    return {
        "source": Path(recording.table.source).name,
        "summary": {name: summary[name] for name in ("method", "detections", "scans", "tracks")},
        "assessment": assess(summary, packer.made, contents.links is not None, contents.warnings)._asdict(),
        "warnings": list(contents.warnings),
        "fates": summary["detections_by_fate"],
        "clock": clock_of(recording, contents.model, packer.scans, packer.row),
        "origin": dict(zip(packer.axes, packer.origin.tolist(), strict=True)),
        "unit": units.length,
        "placeless": recording.placeless,
        "sensors": list(map(str, recording.sensors)),
        "offsets": any(source._offsets for source in contents.model.source),
        "groupName": recording.columns.get("group", detections.group and "series"),
        "groups": groups_of(detections, packer.scans),
        "ghosts": _packed(dot=packer.dot[ghosts["row"]], ghost=ghosts["ghost_id"]),
        **{name: getattr(packer, name)() for name in ("dots", "points", "links", "questions", "divisions")},
        "correcting": packer.correcting(),
        "changes": None if contents.changes is None else contents.changes.to_dict("records"),
        "traces": _traces(contents.traces),
        "chains": explain_chains(summary["diagnostics"]),
        "parts": described_parts(contents.model, detections.period, units),
        "model": model_text(contents.model),
    }
