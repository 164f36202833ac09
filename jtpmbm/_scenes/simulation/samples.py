"""The models of small sample scenes, one for each kind of data that the manual's tasks begin with."""

from typing import Any

_LOG_SIZE = {"log": True, "std": 0.2, "clutter_std": 0.5, "noise_std": 0.02, "drift_std": 0.005}

SAMPLES: dict[str, dict[str, Any]] = {
    "sample-cells": {
        "scans": {"last_frame": 40},
        "motion": {"kind": "random_walk", "noise_std": 1.5, "survival_probability": 0.995},
        "sensor": {"noise_std": 0.3, "detection_probability": 0.97},
        "clutter": {"rate": 0.5, "region": [[0, 250], [0, 250]]},
        "initial": [{"kind": "uniform", "weight": 14}],
        "division": {"probability": 0.04, "centre_std": 0.8, "separation": 10.0, "separation_log_std": 0.15},
    },
    "sample-boxes": {
        "scans": {"last_frame": 120},
        "motion": {"noise_std": [0.15, 0.05], "survival_probability": 0.995},
        "sensor": {"noise_std": 2.0, "detection_probability": 0.85},
        "feature": [
            _LOG_SIZE | {"column": "width", "mean": 4.0, "clutter_mean": 3.8},
            _LOG_SIZE | {"column": "height", "mean": 5.0, "clutter_mean": 4.5},
            {"kind": "score", "column": "score", "edges": [0.1, 0.4, 0.7, 1.0]}
            | {"share": [0.05, 0.2, 0.75], "clutter_share": [0.7, 0.25, 0.05]},
        ],
        "clutter": {"rate": 1.5, "region": [[0, 1280], [150, 600]]},
        "birth": [{"kind": "uniform", "weight": 0.04, "velocity_std": [3.0, 0.6]}],
        "initial": [{"kind": "uniform", "weight": 7, "velocity_std": [3.0, 0.6]}],
    },
    "sample-radar": {
        "scans": {"last_frame": 60},
        "motion": {"noise_std": 1.5, "survival_probability": 0.99},
        "sensor": {"kind": "range_bearing", "range_std": 10.0, "bearing_std": 0.4, "detection_probability": 0.8},
        "clutter": {"rate": 15.0, "region": [[1000, 5000], [1000, 5000]]},
        "birth": [{"weight": 0.08, "position": [3000, 3000], "position_std": 600.0, "velocity_std": 12.0}],
        "initial": [{"weight": 8, "position": [3000, 3000], "position_std": 600.0, "velocity_std": 12.0}],
    },
}
