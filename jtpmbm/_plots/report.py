"""report.html: one file that works offline, and draws on a canvas so that size hardly matters."""

import base64
import json
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jtpmbm._arrays.grouping import ranges
from jtpmbm._exports.annotated import track_links
from jtpmbm._files.recording import Recording
from jtpmbm._files.toml import model_text
from jtpmbm._model.model import Model

_DOUBTFUL = 100
_FAINTEST = 0.02
_IDLE_SCANS = 100  # that are shown on either side of one with a detection or a track
_TRACE_POINTS, _TRACED_CHAINS = 600, 16


def _packed(**columns: Any) -> dict[str, str]:
    """Little-endian arrays in base64, each marked `i` for int32 or `f` for float32."""
    kinds = {name: "f" if np.asarray(values).dtype.kind == "f" else "i" for name, values in columns.items()}
    return {
        name: kind + base64.b64encode(np.asarray(columns[name], f"<{kind}4").tobytes()).decode()
        for name, kind in kinds.items()
    }


def _doubtful(made: pd.DataFrame, links: pd.DataFrame, place: np.ndarray) -> list[dict[str, Any]]:
    """The least likely links of the tracks, each with the likeliest other successor."""
    weakest = made[made["probability"] < 0.99].nsmallest(_DOUBTFUL, "probability")
    others = weakest.merge(links, on="from_row", suffixes=("", "_other")).query("to_row != to_row_other")
    rivals = others.sort_values("probability_other", kind="stable").groupby("from_row").last()
    listed = weakest.join(rivals[["to_row_other", "probability_other"]], on="from_row")
    return json.loads(listed.assign(detection=place[listed["from_row"]]).to_json(orient="records"))


def _traces(traces: pd.DataFrame | None) -> list[dict[str, list[Any]]]:
    chains = [] if traces is None else [own for chain, own in traces.groupby("chain") if chain < _TRACED_CHAINS]
    return [
        own[np.isfinite(own["log_weight"])][:: len(own) // _TRACE_POINTS + 1].round(2).to_dict("list") for own in chains
    ]


def _shown_scans(busy: np.ndarray, scans: int) -> np.ndarray:
    """All but the middle of each long run in which there is nothing to see."""
    busy = np.unique(np.r_[0, busy, scans - 1])
    ends = np.minimum(busy + _IDLE_SCANS + 1, scans)
    return ranges(np.maximum(busy - _IDLE_SCANS, np.r_[0, ends[:-1]]), ends)[1]


def report_html(
    recording: Recording,
    tracks: pd.DataFrame,
    scan: np.ndarray,
    links: pd.DataFrame | None,
    ghosts: pd.DataFrame,
    traces: pd.DataFrame | None,
    model: Model,
    summary: dict[str, Any],
) -> str:
    """Detections and links are sorted by scan. With one coordinate, the picture shows it against time."""
    detections, made = recording.detections, track_links(tracks, links)
    order, flat = np.argsort(detections.scan, kind="stable"), detections.position.shape[1] > 1
    dots = (detections.position[:, :2] if flat else np.c_[detections.time[detections.scan], detections.position])[order]
    points = tracks[["x", "y"]].to_numpy() if flat else np.c_[detections.time[scan], tracks["x"]]
    origin, place = dots.min(0) if len(dots) else np.zeros(2), np.zeros(len(recording.table), int)
    place[detections.row[order]] = np.arange(len(order))
    shown = made.assign(probability=1.0) if links is None else links[links["probability"] >= _FAINTEST]
    shown = shown.iloc[np.argsort(place[shown["to_row"]], kind="stable")]
    listed = _shown_scans(np.r_[detections.scan, scan], len(detections.time))
    dot_scan, scan = np.searchsorted(listed, detections.scan[order]), np.searchsorted(listed, scan)
    data = {
        "source": Path(recording.table.source).name,
        "summary": {name: summary[name] for name in ("method", "detections", "scans", "tracks", "warnings")},
        "fates": summary["detections_by_fate"],
        "diagnostics": summary["diagnostics"],
        "clock": detections.clock,
        "labels": pd.Index(recording.zoned(detections.label[listed])).astype(str).tolist(),
        "axes": ["x", "y"] if flat else ["time since the first scan", "x"],
        "origin": origin.tolist(),
        "dots": _packed(x=dots[:, 0] - origin[0], y=dots[:, 1] - origin[1], scan=dot_scan, row=detections.row[order]),
        "points": _packed(x=points[:, 0] - origin[0], y=points[:, 1] - origin[1], scan=scan, track=tracks["track_id"]),
        "links": _packed(start=place[shown["from_row"]], end=place[shown["to_row"]], probability=shown["probability"]),
        "ghosts": _packed(dot=place[ghosts["row"]], ghost=ghosts["ghost_id"]),
        "doubtful": None if links is None else _doubtful(made, links, place),
        "traces": _traces(traces),
        "model": model_text(model),
    }
    # With every < escaped, no text of the user's can end the element that holds it.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    page, script = (files(__package__).joinpath(name).read_text("utf-8") for name in ("report.html", "report.js"))
    return page.replace("/*script*/", script).replace("/*data*/", text)
