"""With no model, no kind of real object may be lost."""

import numpy as np
import pytest

import jtpmbm
from tests.fitting import kinds

LEAST_F1 = {
    **dict.fromkeys(["stuck_and_free", "fast_minority", "short_molecules", "stop_and_go", "stage_jump"], 0.98),
    **dict.fromkeys(
        ["rounded", "cyclists_in_clutter", "own_clocks", "rotating_radar", "round_the_globe", "waving_boxes"], 0.98
    ),
    **dict.fromkeys(["level", "fast_flow", "ring", "two_frames", "double_pulse", "long_occlusion"], 1.0),
    **dict.fromkeys(["in_heavy_clutter", "with_wakes", "rocking_disc", "conveyor", "channels", "twin_radars"], 0.98),
    "dense_brownian": 0.93,
}


def check(kind, draw, **options):
    table = getattr(kinds, kind)(np.random.default_rng(draw))
    result = jtpmbm.track(table.drop(columns="object"), **options)
    f1, tracks = kinds.judged(table, result)
    assert f1 >= LEAST_F1[kind]
    assert tracks == pytest.approx(1, abs=0.1)
    assert result.summary["detections_by_fate"]["ghost"] == 0


@pytest.mark.parametrize("draw", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", LEAST_F1)
def test_the_beliefs_find_the_objects(kind, draw):
    check(kind, draw, method="beliefs")


@pytest.mark.parametrize(("kind", "draw"), [("fast_minority", 5), ("cyclists_in_clutter", 6), ("conveyor", 5)])
def test_draws_on_which_a_few_far_errors_or_two_like_lifetimes_could_mislead(kind, draw):
    check(kind, draw, method="beliefs")


@pytest.mark.parametrize("kind", LEAST_F1)
@pytest.mark.slow
def test_the_chains_find_the_objects(kind):
    check(kind, 0, iterations=150)
