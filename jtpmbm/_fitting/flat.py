"""Axes along which all detections have one value. They say nothing, so the fit leaves them out and puts them back."""

from typing import Any

import numpy as np

from jtpmbm._base.checks.sections import listed
from jtpmbm._model.detections import AXES
from jtpmbm._model.model import CELL_PARTS, Model
from jtpmbm._model.schema import from_dict, to_dict


def with_flat_axes(model: Model, flat: np.ndarray, place: np.ndarray) -> Model:
    """Nothing moves along them, and the region is so narrow there that clutter is as sharp as the sensor.

    `flat` marks them among all axes, and `place` is any detection.
    """
    values, noise = to_dict(model), float(np.mean(model.sensor.noise_std))  # type: ignore[attr-defined]

    def filled(value: Any, fill: Any) -> list[Any]:
        whole = np.array(np.broadcast_to(fill, (*np.shape(value)[:-1], len(flat))), float)
        whole[..., ~flat] = value
        return whole.tolist()

    for section in values.keys() - {"format", "scans", "feature", "reports", *CELL_PARTS}:
        for table in listed(values[section]):
            for name, value in table.items():
                if name.endswith("position"):
                    table[name] = filled(value, place)
                elif name.endswith(("std", "velocity")):
                    sharp = section in ("clutter", "extent") or (section, name) == ("sensor", "noise_std")
                    table[name] = filled(value, noise * sharp)
    if model.division is not None:  # so that the two daughters together are as sharp there as two detections
        for name, fill in (("centre_std", noise / 2**0.5), ("separation", noise * np.pi**0.5)):
            values["division"][name] = filled(values["division"][name], fill)
    if model.edge is not None:
        values["edge"]["axes"] = [name for name, closed in zip(AXES, flat, strict=False) if not closed]
    region = place + np.array([[-0.5], [0.5]]) * noise * np.sqrt(2 * np.pi)
    values["clutter"]["region"] = np.transpose(filled(model.clutter.region.T, region)).tolist()
    return from_dict(values)
