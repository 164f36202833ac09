"""False tracks that last, told by their scores on the detector's own scale."""

import numpy as np
import pandas as pd

import jtpmbm

WALKERS = {
    "scans": {"last_frame": 60},
    "motion": {"noise_std": 0.2, "survival_probability": 0.98},
    "sensor": {"noise_std": 1.0, "detection_probability": 0.9},
    "clutter": {"rate": 1.0, "region": [[0, 500], [0, 500]]},
    "birth": [{"kind": "uniform", "weight": 0.3, "velocity_std": 2.0}],
    "initial": [{"kind": "uniform", "weight": 12, "velocity_std": 2.0}],
}


def fates(table, score):
    return jtpmbm.track(table.assign(score=score), method="beliefs").annotated()["fate"]


def test_weak_tracks_are_ghosts_in_a_file_that_is_cut_at_one_half_and_on_any_scale():
    ghosts = {"ghost": [{"kind": "uniform", "weight": 0.6, "velocity_std": 2.0}]}
    drawn = jtpmbm.simulate(WALKERS | ghosts | {"clutter": WALKERS["clutter"] | {"ghost_survival_probability": 0.85}})
    real, rng = drawn.detections.index.isin(drawn.truth["row"].dropna()), np.random.default_rng(0)
    score = np.where(real, rng.beta(6, 1, len(real)), rng.beta(1, 3, len(real))) / 2 + 0.5
    found = fates(drawn.detections, score)
    assert (found[real] == "track").mean() > 0.97
    assert (found[~real] == "track").mean() < 0.05 < 0.5 < (found[~real] == "ghost").mean()
    pd.testing.assert_series_equal(fates(drawn.detections, 100 * score - 70), found)


def test_no_object_is_dropped_where_low_scores_are_as_real_as_high_ones():
    drawn, rng = jtpmbm.simulate(WALKERS), np.random.default_rng(0)
    held, score = drawn.truth.dropna(subset="row"), rng.uniform(0.2, 1, len(drawn.detections))
    score[held["row"].to_numpy(int)] = rng.uniform(0.2, 1, 200)[held["track_id"]] + rng.normal(0, 0.01, len(held))
    assert (fates(drawn.detections, score)[held["row"]] == "track").mean() > 0.98


def test_a_score_beside_points_is_used_unless_the_user_says_otherwise():
    table = jtpmbm.simulate(WALKERS).detections
    table["conf"] = np.random.default_rng(0).random(len(table))
    assert [feature.kind for feature in jtpmbm.fit(table).feature] == ["score"]
    assert not jtpmbm.fit(table, features="none").feature
