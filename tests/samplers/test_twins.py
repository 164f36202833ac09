import numpy as np
import pandas as pd
import pytest

from jtpmbm import kernels
from jtpmbm._chains.twins import zipped
from jtpmbm._hypotheses.association import decode

MODEL = {
    "scans": {"period": 2.0, "own_times": True, "shortest_interval": 0.5},
    "motion": {"noise_std": 0.1, "survival_probability": 0.99},
    "sensor": {"noise_std": 0.5, "detection_probability": 0.9},
    "reports": {"share": [0.1, 0.4, 0.4, 0.1]},
    "clutter": {"rate": 0.1, "region": [[0, 500], [-50, 50]]},
    "birth": [{"kind": "uniform", "weight": 0.1, "velocity_std": 10.0}],
}


@pytest.mark.parametrize(("apart", "tracks"), [(0, 1), (5, 2)])
def test_twins_are_zipped_and_a_convoy_is_not(apart, tracks):
    rng, time = np.random.default_rng(0), 1.2 * np.arange(40)
    table = pd.DataFrame(
        {"time": time, "x": rng.normal(8 * time, 0.5), "y": rng.normal(apart * (np.arange(40) % 2), 0.5)}
    )
    scene = kernels.make_scene(table, MODEL)
    twins = kernels.from_tracks(scene, [range(0, 40, 2), range(1, 40, 2)])
    assert (zipped(scene, twins.next) >= 0).sum() == 40 - tracks


def test_twins_are_zipped_only_while_they_lie_along_each_other():
    """The shorter one first followed another object."""
    rng, time, earlier = np.random.default_rng(0), 1.2 * np.arange(60), 1.2 * np.arange(10) + 0.6
    table = pd.DataFrame({"time": np.r_[time, earlier], "y": np.r_[0 * time, 0 * earlier + 45]})
    table = table.assign(x=rng.normal(8 * table["time"], 0.5), y=rng.normal(table["y"], 0.5))
    scene = kernels.make_scene(table, MODEL)
    twins = kernels.from_tracks(scene, [[*range(14), *range(14, 60, 2)], [*range(60, 70), *range(15, 60, 2)]])
    assert sorted(kernels.to_tracks(scene, decode(scene, zipped(scene, twins.next)))) == [
        list(range(60)),
        list(range(60, 70)),
    ]


def test_zipped_links_get_the_modes_that_they_need():
    """One report in ten repeats the last position, which only a rare, wide mode allows."""
    rng, time = np.random.default_rng(0), 1.2 * np.arange(60)
    x = rng.normal(8 * time - 9.6 * (np.arange(60) % 10 == 5), 0.5)
    modes = [{"share": 0.9, "switching": [0.9, 0.1]}, {"share": 0.1, "wander_std": 9.0, "switching": [0.5, 0.5]}]
    scene = kernels.make_scene(
        pd.DataFrame({"time": time, "x": x, "y": rng.normal(0, 0.5, 60)}), MODEL | {"mode": modes}
    )
    stale = list(range(5, 60, 10))
    twins = kernels.from_tracks(scene, [sorted({*range(60)} - {*stale}), stale])
    zip_up = decode(scene, zipped(scene, twins.next))
    assert kernels.to_tracks(scene, zip_up) == [list(range(60))]
    assert (zip_up.mode[np.isin(scene.row, stale)] == 1).all()
