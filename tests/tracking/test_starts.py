"""A named start is what its name says, or is refused."""

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from jtpmbm import InputError, kernels

MODEL = {
    "motion": {"noise_std": 0.1, "survival_probability": 0.99},
    "sensor": {"noise_std": 0.1, "detection_probability": 0.95},
    "clutter": {"rate": 0.01, "region": [[-50, 50], [-50, 50]]},
    "birth": [{"kind": "uniform", "weight": 0.1, "velocity_std": 1.0}],
}
# The object runs along y = x. At frame 1 a false detection lies nearer to its first, which misleads a greedy choice.
LURE = pd.DataFrame({"frame": [0, 1, 1, 2, 3, 4], "x": [0.0, 0.1, 1, 2, 3, 4], "y": [0.0, -0.1, 1, 2, 3, 4]})
GREEDY, TRUE = [[0, 1], [2, 3, 4, 5]], [[0, 2, 3, 4, 5]]
WELLS = pd.concat([LURE.assign(well="a"), LURE.assign(well="b")], ignore_index=True)
SENSORS = LURE.assign(sensor=list("aaabab")), MODEL | {"source": [{"name": "a"}, {"name": "b"}]}
CLOCKS = LURE.rename(columns={"frame": "time"}), MODEL | {"scans": {"period": 1.0, "shortest_interval": 0.5}}
REJECTED = pd.DataFrame({"from_row": [4], "to_row": [5], "linked": [0]})


def tracks_of(scene, association):
    return sorted(track for track in kernels.to_tracks(scene, association) if len(track) > 1)


@pytest.mark.parametrize(
    ("table", "model", "options", "expected"),
    [
        (LURE, MODEL, {}, GREEDY),
        (WELLS, MODEL, {"group": "well"}, [*GREEDY, [6, 7], [8, 9, 10, 11]]),
        (*SENSORS, {}, GREEDY),
        (*CLOCKS, {}, GREEDY),
        (LURE, MODEL, {"corrections": REJECTED}, [[0, 1], [2, 3, 4]]),
    ],
    ids=["plain", "groups", "sensors", "own times", "corrections"],
)
def test_the_greedy_start_is_greedy(table, model, options, expected):
    scene, start = (make(table, model, **options) for make in (kernels.make_scene, kernels.greedy_start))
    assert tracks_of(scene, start) == expected


def test_the_filters_start_takes_each_group_by_itself():
    scene = kernels.make_scene(WELLS, MODEL, group="well")
    weight = kernels.log_weight(scene, kernels.from_tracks(scene, [*TRUE, np.add(TRUE[0], 6).tolist()]))
    result = jtpmbm.track(WELLS, MODEL, group="well", start="murty", iterations=1, chains=1)
    assert result.traces["log_weight"][0] == pytest.approx(float(weight), rel=1e-5)


@pytest.mark.parametrize(
    ("start", "table", "model", "cause"),
    [
        ("murty", *SENSORS, "several sensors"),
        ("murty", *CLOCKS, "a time for each detection"),
        ("greedy", LURE, MODEL | {"extent": {"rate": 1.0, "std": 1.0}}, r"\[extent\]"),
    ],
)
def test_a_start_that_cannot_be_had_is_refused(start, table, model, cause):
    with pytest.raises(InputError, match=f"the start {start} cannot use {cause}"):
        jtpmbm.track(table, model, start=start)
