"""Small models of each form that runs under jit, and the ways between tables and padded arrays."""

import numpy as np
import pandas as pd

import jtpmbm
from jtpmbm import kernels
from tests.tiny import CASES, MODAL

SCANS = 12
CAPACITY = kernels.Capacity(scans=SCANS, detections=200, objects=20, births=32)
_FRAMES = {"scans": {"first_frame": 0, "last_frame": SCANS - 1, "period": 0.8}}
_UNECHOED = {name: value for name, value in CASES["options"][1]["clutter"].items() if not name.startswith("echo")}
_OPTIONS = MODAL["modes"][1] | {
    "clutter": _UNECHOED,
    "ghost": [{"kind": "uniform", "weight": 1.0, "velocity_std": 1.5}],
}
FORMS = {
    "options": _OPTIONS,
    "walk": CASES["walk"][1] | {"birth": [{"kind": "uniform", "weight": 0.5}]},
    "turns": MODAL["turns"][1],
    "linear": MODAL["linear modes"][1],
    "outside": CASES["plain"][1]
    | {"motion": {"kind": "drag", "noise_std": 0.6, "rate": 0.4, "survival_probability": 0.9}},
}


def model_of(form):
    return jtpmbm.read_model((FORMS | {"plain": CASES["plain"][1]})[form] | _FRAMES)


def padded(table, slots=24):
    """Positions, with NaN in the padding; the mask; and the table's row at each flattened place."""
    axes, place = [axis for axis in "xyz" if axis in table], table["frame"] * slots + table.groupby("frame").cumcount()
    positions, row = np.full((SCANS * slots, len(axes)), np.nan), np.full(SCANS * slots + 1, -1)
    positions[place], row[place] = table[axes], table.index
    return positions.reshape(SCANS, slots, -1), row[:-1].reshape(SCANS, slots) >= 0, row


def table_of(trajectories):
    scan, slot = np.nonzero(np.asarray(trajectories.track) >= 0)
    track, position, _, row = (np.asarray(field)[scan, slot] for field in trajectories[:4])
    table = pd.DataFrame({"track_id": track, "frame": scan, **dict(zip("xyz", position.T, strict=False)), "row": row})
    return table.sort_values(["track_id", "frame"], ignore_index=True)
