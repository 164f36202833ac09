"""Packing a result into the page. Its scripts draw on a canvas, so that size hardly matters."""

import base64
import json
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jtpmbm._base.arrays.grouping import ranges
from jtpmbm._fitting.describe import described_parts
from jtpmbm._io.exports.annotated import track_links
from jtpmbm._io.plots.tree import tree_layout
from jtpmbm._io.reading.recording import Recording
from jtpmbm._io.report.assessment import assess, explain_chains
from jtpmbm._io.report.questions import questions
from jtpmbm._io.report.rerun import FILE, Command
from jtpmbm._model.detections import AXES
from jtpmbm._model.model import Model
from jtpmbm._model.toml import model_text

_FAINTEST = 0.01  # link that is shown
_IDLE_SCANS = 100  # that are shown on either side of one with a detection or a track
_TRACE_POINTS, _TRACED_CHAINS = 600, 16
_SCRIPTS = "data", "plot", "map", "navigation", "corrections", "review", "tracks", "charts", "lineage", "start"


class Contents(NamedTuple):
    """What a report shows. Most fields are a result's."""

    recording: Recording
    tracks: pd.DataFrame
    scan: np.ndarray  # of each line of `tracks`
    links: pd.DataFrame | None
    ghosts: pd.DataFrame
    divisions: pd.DataFrame | None
    traces: pd.DataFrame | None
    model: Model
    summary: dict[str, Any]
    warnings: Sequence[str]
    command: Command  # that applies corrections
    far: np.ndarray  # whether the whole view leaves out each detection


def _packed(**columns: Any) -> dict[str, str]:
    """Little-endian arrays in base64, each marked `i` for int32 or `f` for float32."""
    kinds = {name: "f" if np.asarray(values).dtype.kind == "f" else "i" for name, values in columns.items()}
    return {
        name: kind + base64.b64encode(np.asarray(columns[name], f"<{kind}4").tobytes()).decode()
        for name, kind in kinds.items()
    }


def _shown_scans(busy: np.ndarray, scans: int) -> np.ndarray:
    """All but the middle of each long run in which there is nothing to see."""
    busy = np.unique(np.r_[0, busy, scans - 1])
    ends = np.minimum(busy + _IDLE_SCANS + 1, scans)
    return ranges(np.maximum(busy - _IDLE_SCANS, np.r_[0, ends[:-1]]), ends)[1]


def _traces(traces: pd.DataFrame | None) -> list[dict[str, list[Any]]]:
    chains = [] if traces is None else [trace for chain, trace in traces.groupby("chain") if chain < _TRACED_CHAINS]
    return [
        trace[np.isfinite(trace["log_weight"])][:: len(trace) // _TRACE_POINTS + 1].round(2).to_dict("list")
        for trace in chains
    ]


class _Packer:
    """The page's *dots* are the detections in order of scan, and its *points* are the lines of the tracks."""

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.detections = contents.recording.detections
        self.order = np.argsort(self.detections.scan, kind="stable")
        self.row, self.axes = self.detections.row[self.order], AXES[: self.detections.position.shape[1]]
        self.dot = np.full(len(contents.recording.table) + 1, -1)
        self.dot[self.row] = np.arange(len(self.row))
        self.origin = self.detections.position[~contents.far].min(0) if len(self.row) else np.zeros(len(self.axes))
        self.scans = _shown_scans(np.r_[self.detections.scan, contents.scan], len(self.detections.time))
        self.made = track_links(contents.tracks, contents.links)

    def _among_dots(self, links: pd.DataFrame) -> pd.DataFrame:
        """A detection without a position has a dot only if it is in a track."""
        links = links.assign(
            start=self.dot[links["from_row"].to_numpy(int)], end=self.dot[links["to_row"].to_numpy(int)]
        )
        return links[(links["start"] >= 0) & (links["end"] >= 0)]

    def dots(self) -> dict[str, str]:
        recording = self.contents.recording
        links = self.contents.links
        divisions = self.contents.divisions
        columns = dict(zip(self.axes, (self.detections.position[self.order] - self.origin).T, strict=True))
        if self.contents.far.any():
            columns["far"] = self.contents.far[self.order]
        if recording.has_boxes:
            columns |= {name: recording.further.numbers(name, True)[self.row] for name in ("width", "height")}
        if recording.table.line is not None:
            columns["line"] = recording.table.line[self.row]
        if links is not None:
            onward, back = (
                np.bincount(links[end], links["probability"], len(self.dot)) for end in ("from_row", "to_row")
            )
            if divisions is not None:  # each has two links
                onward = onward - np.bincount(divisions["mother_row"], divisions["probability"], len(self.dot))
            columns |= {"ends": np.clip(1.0 - onward[self.row], 0, 1), "begins": np.clip(1.0 - back[self.row], 0, 1)}
        return _packed(**columns, scan=np.searchsorted(self.scans, self.detections.scan[self.order]), row=self.row)

    def points(self) -> dict[str, str]:
        tracks = self.contents.tracks
        columns = {axis: tracks[axis].to_numpy(float) - low for axis, low in zip(self.axes, self.origin, strict=True)}
        if self.contents.recording.has_boxes:
            columns |= {name: tracks[name] for name in ("width", "height")}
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

    def groups(self) -> list[dict[str, Any]]:
        """Return each group's name, and its first and last scan."""
        if (group := self.detections.group) is None:
            return []
        index, first, count = np.unique(group.index[self.scans], return_index=True, return_counts=True)
        spans = zip(index, first.tolist(), (first + count - 1).tolist(), strict=True)
        return [{"name": str(group.names[i]), "first": low, "last": high} for i, low, high in spans]

    def lineage(self) -> dict[str, Any] | None:
        """The tree, and the tracks' divisions with the least likely first."""
        if self.contents.divisions is None or not self.contents.summary["divisions"]:
            return None
        tree = tree_layout(self.contents.tracks, np.searchsorted(self.scans, self.contents.scan))
        made = self.contents.divisions.dropna(subset="track_id").sort_values("probability")
        return {
            "tree": _packed(track=tree.index, **{str(name): column for name, column in tree.items()}),
            "divisions": _packed(
                **{name: self.dot[made[f"{name}_row"]] for name in ("mother", "daughter", "sister")},
                track=made["track_id"].to_numpy(int),
                probability=made["probability"],
            ),
        }

    def correcting(self) -> dict[str, Any]:
        """The corrections that this run was given, and how to apply more."""
        given = self.detections.corrections
        model = self.contents.model
        refusal = None
        if self.contents.links is None:
            refusal = "This method gives no link probabilities, and takes no corrections."
        return {
            "given": [] if given is None else np.transpose(given).tolist(),
            "successors": 2 if model.division else 1,
            "refusal": refusal,
            "file": FILE,
            "command": self.contents.command._asdict(),
        }


def report_html(contents: Contents) -> str:
    packer = _Packer(contents)
    summary = contents.summary
    recording = contents.recording
    detections = recording.detections
    ghosts = contents.ghosts[packer.dot[contents.ghosts["row"]] >= 0]
    data = {
        "source": Path(recording.table.source).name,
        "summary": {name: summary[name] for name in ("method", "detections", "scans", "tracks")},
        "assessment": assess(summary, packer.made, contents.links is not None, contents.warnings)._asdict(),
        "warnings": list(contents.warnings),
        "fates": summary["detections_by_fate"],
        "clock": detections.clock,
        "labels": pd.Index(recording.zoned(detections.label[packer.scans])).astype(str).tolist(),
        "origin": dict(zip(packer.axes, packer.origin.tolist(), strict=True)),
        "placeless": recording.placeless,
        "groupName": recording.columns.get("group", detections.group and "series"),
        "ghosts": _packed(dot=packer.dot[ghosts["row"]], ghost=ghosts["ghost_id"]),
        **{name: getattr(packer, name)() for name in ("dots", "points", "links", "questions", "groups", "lineage")},
        "correcting": packer.correcting(),
        "traces": _traces(contents.traces),
        "chains": explain_chains(summary["diagnostics"]),
        "parts": described_parts(contents.model, detections.period),
        "model": model_text(contents.model),
    }
    # With every < escaped, no text of the user's can end the element that holds it.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    folder = files(__package__) / "page"
    page, style = ((folder / name).read_text("utf-8") for name in ("page.html", "style.css"))
    script = "\n".join((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    return page.replace("/*style*/", style).replace("/*script*/", script).replace("/*data*/", text)
