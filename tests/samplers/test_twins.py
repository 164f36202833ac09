import numpy as np
import pandas as pd
import pytest

from jtpmbm import kernels
from jtpmbm._chains.twins import zipped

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
