"""One battery for every move: it must leave the enumerated posterior as it is, and it must move."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jtpmbm import Pruning, kernels
from jtpmbm._base.arrays.draws import streams
from jtpmbm._base.arrays.loops import lockstep
from jtpmbm._inference.samplers.paper import cache, conditional, moves
from jtpmbm._inference.samplers.paper.mh import move_runner
from tests.brute import Brute, links_of, p_value
from tests.samplers.battery import BATTERY, EVEN, MH, SWEEP, holds, repeated
from tests.tiny import CASES, LEVEL, MODAL, MODEL, PAIR, case

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("move", [pytest.param(move, marks=[pytest.mark.slow] * ("-" in move)) for move in BATTERY])
def test_move_keeps_the_posterior(move):
    assert holds(*BATTERY[move], *case("plain"), chains=20_000)


@pytest.mark.parametrize("move", ["sweep", "gibbs", "mh"])
@pytest.mark.parametrize("name", ["options", "walk", "linear"])
@pytest.mark.slow
def test_move_keeps_the_posterior_of_other_models(move, name):
    assert holds(*BATTERY[move], *case(name))


@pytest.mark.slow
def test_sweep_keeps_the_posterior_in_three_dimensions():
    assert holds(SWEEP, 1.0, *case("space"))


@pytest.mark.parametrize("move", ["sweep", "gibbs", "mh"])
@pytest.mark.slow
def test_move_keeps_the_pruned_posterior(move):
    pruning = Pruning(gate_probability=0.7, end_probability=0.9, start_probability=0, undetected_weight=0)
    scene = kernels.make_scene(PAIR, MODEL, pruning=pruning)
    assert scene.layout.longest_gap == 2
    assert holds(*BATTERY[move], scene, Brute(PAIR, MODEL, longest_gap=2))


def test_sweep_is_exact_where_a_scan_has_more_detections_than_a_head_is_offered():
    table = PAIR.iloc[[0] + [2] * 10 + [4]].reset_index(drop=True)
    table.loc[1:10, "y"] = np.linspace(-2, 2, 10)
    assert holds(SWEEP, 1.0, kernels.make_scene(table, MODEL, pruning="off"), Brute(table, MODEL))


def test_sweep_gives_up_a_detection_that_is_far_from_all_that_its_head_is_offered():
    """Ten false detections lie nearer to the prediction than the one that the track has leapt to."""
    x, y = np.r_[0, 1, 2, np.linspace(2, 4, 10), 3], np.r_[0, 0, 0, np.full(10, 3.0), 7]
    table = pd.DataFrame({"frame": [1, 2, 3] + [4] * 11, "x": x, "y": y})
    sharp = {"noise_std": 0.3, "detection_probability": 0.7}
    scene = kernels.make_scene(table, MODEL | {"sensor": sharp, "motion": MODEL["motion"] | {"noise_std": 0.6}})
    keys, leap = jax.random.split(jax.random.key(0), 4000), list(scene.row).index(13)
    starts = jax.tree.map(lambda leaf: np.tile(leaf, (len(keys), 1)), kernels.from_tracks(scene, [[0, 1, 2, 13]]))
    assert (SWEEP(scene, 1.0, keys, starts).previous[:, leap] >= 0).mean() < 0.05


@pytest.mark.parametrize("kernel", [kernels.sweep, kernels.gibbs, partial(kernels.mh, iterations=60, tries=2)])
@pytest.mark.slow
def test_the_accelerators_lockstep_form_keeps_the_posterior(kernel):
    with lockstep(True):
        assert holds(repeated(lambda *given: kernel(*given[:3]), 2), 0, *case("walk"), chains=2000)


def test_the_battery_catches_a_wrong_power_on_the_weights():
    assert not holds(SWEEP, 0.85, *case("plain"))


def test_the_battery_catches_the_papers_printed_rules():
    assert not holds(repeated(partial(kernels.mh, iterations=60, printed=True), 1), EVEN, *case("plain"))


def test_the_battery_catches_a_wrong_acceptance_ratio(monkeypatch):
    """The merge forgets that its pair can be picked in either order."""
    right = moves._merge_chance
    monkeypatch.setattr(moves, "_merge_chance", lambda *given: right(*given[:-1], True))
    move_runner.cache_clear()
    try:
        run = repeated(lambda *given: kernels.mh(*given[:3], lambda _: EVEN, 60), 1)
        assert not holds(run, 0, *case("walk"))
    finally:
        move_runner.cache_clear()


@jax.jit
def gibbs_step(scene, association, head, scan, key):
    filled = cache.filter_all(scene, cache.unfiltered(scene, association))
    draw = partial(conditional.redraw, scene, filled, head, scan, jnp.float64(1))
    return jax.lax.map(lambda stream: draw(stream).chosen, streams(key, 600))


@pytest.mark.slow
def test_each_gibbs_step_matches_the_enumerated_conditional():
    """For every Bernoulli and scan of a spread of hypotheses."""
    (scene, brute), chances = case("options"), []
    place = {row: i for i, row in enumerate(scene.row.tolist())}
    for blocks in brute.hypotheses[::7]:
        for block in blocks:
            for scan in range(brute.scan[block[0]] + 1, len(brute.time)):
                before, after = (tuple(r for r in block if side * (brute.scan[r] - scan) > 0) for side in (-1, 1))
                others = [other for other in blocks if other != block and len(other) > 1]
                free = [r for r in np.flatnonzero(brute.scan == scan) if not any(r in other for other in others)]
                middles = [(), *((row,) for row in free)]
                weights = brute.probabilities[[brute.number[links_of([*others, before + m + after])] for m in middles]]
                start, key = kernels.from_tracks(scene, blocks), jax.random.key(len(chances))
                drawn = scene.row[np.asarray(gibbs_step(scene, start, place[before[-1]], scan, key))]
                seen = [(drawn == row).sum() for row in (-1, *free)]
                assert sum(seen) == len(drawn)
                chances.append(p_value(seen, len(drawn) * weights / weights.sum()))
    assert len(chances) > 500
    assert min(chances) > LEVEL / len(chances)


@pytest.mark.parametrize("name", ["options", next(iter(MODAL))])
@pytest.mark.slow
def test_info_reports_the_weight_of_what_is_returned(name):
    scene, brute = case(name)
    start = kernels.from_tracks(scene, brute.hypotheses[-1])
    for kernel in (kernels.sweep, kernels.parallel_sweep, kernels.gibbs, kernels.mh):
        ends = [kernel(key, scene, start) for key in jax.random.split(jax.random.key(0), 8)]
        assert any((moved.next != start.next).any() for moved, _ in ends)
        for moved, info in ends:
            assert info.log_weight == pytest.approx(float(kernels.log_weight(scene, moved)), abs=1e-6)
            assert (info.acceptances <= info.proposals).all()


@pytest.mark.slow
def test_float32_is_exact_far_from_the_origin():
    table, values = CASES["options"]
    far = values | {"clutter": {"rate": 1.0, "region": [[7e6 - 8, 7e6 + 8]] * 2}, "initial": [], "ghost": []}
    near = far | {"clutter": MODEL["clutter"]}
    scene = kernels.make_scene(table + [7e6, 7e6, 1.7e9], far, pruning="off")  # noqa: RUF005
    with jax.enable_x64(False):
        assert holds(SWEEP, 1.0, scene, Brute(table, near))
        assert holds(MH, EVEN, scene, Brute(table, near))
