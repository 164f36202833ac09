"""A model that does not fit must say so, and nothing may be hidden in silence."""

import numpy as np
import pandas as pd
import pytest

import jtpmbm
from tests.fitting import kinds

SLOW = {
    "motion": {"noise_std": 0.7, "survival_probability": 0.98},
    "sensor": {"noise_std": 0.5, "detection_probability": 0.95},
    "clutter": {"rate": 2.0, "region": [[-1000, 1900], [-1000, 1900]]},
    "birth": [{"kind": "uniform", "weight": 0.1, "velocity_std": 1.5}],
    "initial": [{"kind": "uniform", "weight": 20.0, "velocity_std": 1.5}],
}
HAUNTED = SLOW | {
    "scans": {"first_frame": 1, "last_frame": 30},
    "clutter": SLOW["clutter"] | {"ghost_survival_probability": 0.7, "echo_rate": 0.1, "echo_std": 15.0},
    "ghost": [{"weight": 1.0, "position": [0.0, 0.0], "position_std": 100.0, "velocity_std": 1.0}],
}


def warnings_on(table, model=SLOW):
    found = jtpmbm.track(table.drop(columns="object"), model, iterations=100).summary["warnings"]
    return " ".join(warning for warning in found if "chains disagree" not in warning)


@pytest.mark.parametrize("kind", [kinds.fast_minority, kinds.cyclists_in_clutter])
def test_objects_left_as_clutter_are_noticed(kind):
    table = kind(np.random.default_rng(0))
    assert "line up beyond chance, with steps of about 1" in warnings_on(table)
    assert not warnings_on(table[table["object"] < 16], SLOW | {"clutter": SLOW["clutter"] | {"rate": 8.0}})


def test_a_slip_of_the_stage_is_noticed():
    assert "28 of 28 tracks end at frame 13" in warnings_on(kinds.stage_jump(np.random.default_rng(0), (90, 40)))
    assert not warnings_on(kinds.stage_jump(np.random.default_rng(0), (0, 0)))


def test_steps_as_large_as_the_spacing_are_noticed():
    rng = np.random.default_rng(0)
    crowd = kinds.table_of(rng, kinds.walks(rng, 12, np.ones(30), 8), 0.5)
    assert "steps are about as large as the distance between objects" in warnings_on(crowd)


def test_every_detection_is_accounted_for_and_ghosts_can_be_seen(tmp_path):
    scene = jtpmbm.simulate(HAUNTED)
    result = jtpmbm.track(scene.detections, scene.model, iterations=100)
    result.save(tmp_path)
    counts, table, ghosts = (
        result.summary["detections_by_fate"],
        *(pd.read_csv(tmp_path / f"{name}.csv") for name in ("annotated", "ghosts")),
    )
    assert table["fate"].value_counts().to_dict() == counts
    assert min(counts.values()) > 20
    assert table["track_id"].notna().equals(table["fate"] == "track")
    assert sorted(ghosts["row"]) == np.flatnonzero(table["fate"] == "ghost").tolist()
    np.testing.assert_allclose(ghosts[["frame", "x", "y"]], table.loc[ghosts["row"], ["frame", "x", "y"]])
    assert (ghosts.groupby("ghost_id")["frame"].diff().dropna() > 0).all()
    assert ghosts["ghost_id"].nunique() < len(ghosts) / 2
    assert ghosts["row"].isin(scene.truth["row"]).mean() < 0.1


@pytest.mark.parametrize(("late", "aside", "warns"), [(2.0, 0.0, True), (0.0, 0.0, False), (0.0, 6.0, False)])
def test_an_object_that_is_split_in_two_is_noticed(late, aside, warns):
    """Every other report has a wrong time, or none has, or it is of a companion."""
    rng, time, odd = np.random.default_rng(0), 10.0 * np.arange(60), np.arange(60) % 2
    table = pd.DataFrame({"time": time + late * odd, "x": rng.normal(2 * time, 0.1), "y": rng.normal(aside * odd, 0.1)})
    model = {
        "scans": {"period": 10.0, "own_times": True, "shortest_interval": 4.0},
        "motion": {"noise_std": 0.001, "survival_probability": 0.99},
        "sensor": {"noise_std": 0.1, "detection_probability": 0.9},
        "reports": {"share": [0.2, 0.4, 0.4]},
        "clutter": {"rate": 0.01, "region": [[0, 1200], [-50, 50]]},
        "birth": [{"kind": "uniform", "weight": 0.1, "velocity_std": 3.0}],
    }
    result = jtpmbm.track(table, model, iterations=100)
    sizes, said = result.tracks.groupby("track_id")["row"].count(), " ".join(result.summary["warnings"])
    assert (len(sizes) > 1) == bool(late or aside)
    assert ("take turns" in said) == warns
    assert not warns or "tracks {} and {} take turns".format(*sorted(sizes.nlargest(2).index)) in said
