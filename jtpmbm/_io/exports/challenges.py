"""The result files of MOTChallenge and of the ISBI 2012 particle tracking challenge."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError, warn
from jtpmbm._io.reading.columns import COUNTED_FROM_ONE
from jtpmbm._io.reading.mot import BOX
from jtpmbm._io.reading.names import split_name
from jtpmbm._io.reading.programs import program_of
from jtpmbm._io.reading.recording import Recording
from jtpmbm._model.detections import AXES

_OFF_BEAT = 0.25  # of a period. Times that stray further from a regular beat are no camera's.


def _counts_from(recording: Recording) -> int | None:
    """The number that the table has for a recording's first image; None if nothing tells."""
    table = recording.table
    lowest = int(recording.detections.label.min())
    fixed = program.first_frame if (program := program_of(table.names)) else 0 if table.heading else table.first_frame
    if fixed is None and split_name(recording.columns[recording.detections.clock])[0] in COUNTED_FROM_ONE:
        fixed = 1
    if fixed is None:
        return lowest if lowest <= 1 else None
    return min(lowest, fixed)


def _counts_images(recording: Recording) -> bool:
    """Whether its times are the numbers of images, as those of Imaris are."""
    table = recording.table
    label = recording.detections.label
    if label.dtype.kind != "i" or not 0 <= label.min() <= label.max() < limits.SCANS:
        return False
    steps = np.diff(np.unique(label))
    unit = table.unit(table.column(table.clock))
    return not unit and (steps.min(initial=limits.SCANS) == 1 or program_of(table.names) is not None)


def _images_by_time(recording: Recording) -> np.ndarray:
    """Return each scan's image, counted from the first scan. On a regular beat, a time without rows is an image too."""
    detections = recording.detections
    if detections.stamp is not None:
        return np.arange(len(detections.time))
    times, rank = np.unique(detections.time, return_inverse=True)
    steps = np.diff(times)
    if not len(steps):
        return rank
    beat = np.quantile(steps, 0.5, method="lower")
    if detections.label.dtype.kind in "if" and beat / 2 < recording.start < limits.SCANS * beat:
        warn(f"the times begin at {detections.label[0]}, and the export takes that as the first image")
    beats = np.round(steps / beat)
    regular = beats.min() >= 1 and np.abs(steps / beat - beats).max() < _OFF_BEAT
    return np.r_[0, np.cumsum(beats)].astype(int)[rank] if regular else rank


def check_one_recording(recording: Recording) -> None:
    if (group := recording.detections.group) is not None and len(group.names) > 1:
        raise InputError("that file cannot tell groups apart")


def check_flat(recording: Recording) -> None:
    if (dimensions := recording.detections.position.shape[1]) != 2:
        raise InputError(f"a MOTChallenge file has two coordinates, but the detections have {dimensions}")


def frame_numbers(recording: Recording, scan: np.ndarray, first: int) -> np.ndarray:
    """Return the scans' frame numbers, as a program counts them whose first image is `first`."""
    detections = recording.detections
    check_one_recording(recording)
    if detections.clock != "frame" and (detections.stamp is not None or not _counts_images(recording)):
        return _images_by_time(recording)[scan] + first
    if (counted_from := _counts_from(recording)) is None:
        advice = "set scans.first_frame in a model file to 0 or 1"
        advice += f", and pass --columns frame={recording.columns['time']}" if detections.clock == "time" else ""
        warn(f"the frames begin at {detections.label.min()}, so whether they count from 0 or 1 is unknown; {advice}")
    return detections.label[scan] + (0 if counted_from is None else first - counted_from)


def mot_text(recording: Recording, tracks: pd.DataFrame, scan: np.ndarray) -> str:
    """Points become boxes of size 1."""
    check_flat(recording)
    size = tracks[["width", "height"]].to_numpy() if recording.has_boxes else np.ones((len(tracks), 2))
    lines = pd.DataFrame({"frame": frame_numbers(recording, scan, 1), "id": tracks["track_id"]})
    boxes = np.c_[tracks[["x", "y"]].to_numpy() - size / 2, size]
    lines[[*BOX]] = boxes.round(3 if np.abs(boxes).max(initial=0) > 10 else 6)  # YOLO's are shares of the image
    lines["conf"] = tracks["existence"].round(3)
    # Each sensor has a scan of its own in a frame, and the format takes one box for each track.
    lines = lines.drop_duplicates(["frame", "id"], keep="last").assign(x=-1, y=-1, z=-1).sort_values(["frame", "id"])
    return lines.to_csv(index=False, header=False, lineterminator="\n")


def isbi_text(recording: Recording, tracks: pd.DataFrame, scan: np.ndarray) -> str:
    name = "".join(filter(str.isprintable, Path(recording.table.source).stem))
    root = ElementTree.Element("root")
    contest = ElementTree.SubElement(root, "TrackContestISBI2012", SNR="", density="", scenario=name)
    points = tracks.reindex(columns=["track_id", *AXES], fill_value=0.0).assign(t=frame_numbers(recording, scan, 0))
    for _, lines in points.groupby("track_id"):
        particle = ElementTree.SubElement(contest, "particle")
        for point in lines[["t", *AXES]].itertuples(index=False):
            ElementTree.SubElement(particle, "detection", dict(zip("txyz", map(str, point), strict=True)))
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"
