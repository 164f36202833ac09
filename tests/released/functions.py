"""An experiment of a user's own functions, whose runs in format1/functions were made under Python 3.11."""

from functools import partial

import jtpmbm


def first_of_each_frame(detections, model, seed, choose=None):
    return detections.groupby("frame").head(1).assign(track_id=1)


EXPERIMENT = {
    "scenarios": lambda seed: jtpmbm.simulate("plain.toml", seed=seed),
    "methods": [
        {"method": first_of_each_frame},
        {"method": partial(first_of_each_frame, choose=lambda rows: rows[0])},
        {"method": lambda detections, model, seed: detections.groupby("frame").tail(1).assign(track_id=1)},
    ],
}
