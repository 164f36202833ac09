"""MOTChallenge sequences, with nothing given but the detections, beside OC-SORT and ByteTrack. Scored by TrackEval.

Results that the output folder already holds are not made again.
"""

import configparser
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import supervision
import trackers
from measure import parser, show
from trackeval import datasets, metrics

import jtpmbm

PEERS = {"OC-SORT": trackers.OCSORTTracker, "ByteTrack": trackers.ByteTrackTracker}
BOX = ["left", "top", "width", "height"]
LONGEST_FILLED, FEWEST_BOXES = 20, 5


def ours(sequence: Path, path: Path) -> None:
    jtpmbm.track(sequence / "det" / "det.txt").save(path.with_suffix(""), export="mot")
    shutil.copy(path.with_suffix("") / "tracks_mot.txt", path)


def filled(track: pd.DataFrame) -> pd.DataFrame:
    """The peers work online, so they get the short gaps filled, as is usual."""
    frames = track["frame"].to_numpy()
    every = np.arange(frames[0], frames[-1] + 1)
    gap = np.diff(frames, prepend=frames[0])[np.searchsorted(frames, every)]
    every = every[np.isin(every, frames) | (gap <= LONGEST_FILLED + 1)]
    return pd.DataFrame(
        {"frame": every, "id": track["id"].iloc[0]} | {name: np.interp(every, frames, track[name]) for name in BOX}
    )


def peer(kind: Any, sequence: Path, path: Path) -> None:
    settings = configparser.ConfigParser()
    settings.read(sequence / "seqinfo.ini")
    boxes, tracker, rows = np.loadtxt(sequence / "det" / "det.txt", delimiter=","), kind(), []
    for frame in range(1, settings.getint("Sequence", "seqLength") + 1):
        seen = boxes[boxes[:, 0] == frame]
        found = tracker.update(
            supervision.Detections(np.c_[seen[:, 2:4], seen[:, 2:4] + seen[:, 4:6]], confidence=seen[:, 6])
        )
        named = zip(found.tracker_id if len(found) else (), found.xyxy, strict=True)
        rows += [(frame, name + 1, *box[:2], *box[2:] - box[:2]) for name, box in named if name >= 0]
    tracks = pd.DataFrame(rows, columns=["frame", "id", *BOX]).groupby("id")
    lines = pd.concat([filled(track) for _, track in tracks if len(track) >= FEWEST_BOXES])
    lines.assign(conf=1, x=-1, y=-1, z=-1).to_csv(path, header=False, index=False)


def scores(sequences: list[Path], folder: Path) -> pd.DataFrame:
    """Return the HOTA and the MOTA of each sequence, and of all combined."""
    matched = {}
    for sequence in sequences:
        source = datasets.MotChallenge2DBox(
            {
                "GT_FOLDER": str(sequence.parent),
                "TRACKERS_FOLDER": str(folder.parent),
                "TRACKERS_TO_EVAL": [folder.name],
                "TRACKER_SUB_FOLDER": "",
                "SKIP_SPLIT_FOL": True,
                "SEQ_INFO": {sequence.name: None},
                "BENCHMARK": "MOT17" if sequence.name.startswith("MOT17") else "MOT15",
                "PRINT_CONFIG": False,
            }
        )
        raw = source.get_raw_seq_data(folder.name, sequence.name)
        matched[sequence.name] = source.get_preprocessed_seq_data(raw, "pedestrian")
    table = {}
    for name, metric in {"HOTA": metrics.HOTA(), "MOTA": metrics.CLEAR({"PRINT_CONFIG": False})}.items():
        found = {sequence: metric.eval_sequence(boxes) for sequence, boxes in matched.items()}
        found["combined"] = metric.combine_sequences(found)
        table[name] = {sequence: 100 * np.mean(figures[name]) for sequence, figures in found.items()}
    return pd.DataFrame(table)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--peers-only", action="store_true")
    arguments.add_argument("--folder", default="video", help="of the data; video or street")
    options = arguments.parse_args()
    sequences, table = sorted((options.data / options.folder).iterdir()), {}
    for name in PEERS if options.peers_only else ("jtpmbm", *PEERS):
        (folder := options.output / name).mkdir(parents=True, exist_ok=True)
        for sequence in sequences:
            if not (path := folder / f"{sequence.name}.txt").exists():
                peer(PEERS[name], sequence, path) if name in PEERS else ours(sequence, path)
        table[name] = scores(sequences, folder)
    for metric in ("HOTA", "MOTA"):
        by_tracker = pd.DataFrame({name: figures[metric] for name, figures in table.items()})
        show(metric, by_tracker.round(1).rename_axis("sequence").reset_index())


if __name__ == "__main__":
    main()
