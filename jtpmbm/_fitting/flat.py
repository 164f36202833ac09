"""Axes along which all detections have one value. They say nothing, so the fit leaves them out and puts them back."""

from typing import Any

import numpy as np

from jtpmbm._checks.sections import listed
from jtpmbm._model.model import Model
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

    for section in values.keys() - {"format", "scans", "feature", "reports"}:
        for table in listed(values[section]):
            for name, value in table.items():
                if name.endswith("position"):
                    table[name] = filled(value, place)
                elif name.endswith(("_std", "velocity")):
                    sharp = section == "clutter" or (section, name) == ("sensor", "noise_std")
                    table[name] = filled(value, noise * sharp)
    region = place + np.array([[-0.5], [0.5]]) * noise * np.sqrt(2 * np.pi)
    values["clutter"]["region"] = np.transpose(filled(model.clutter.region.T, region)).tolist()
    return from_dict(values)
