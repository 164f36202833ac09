"""The kernels for accelerators: exact, and free of loops within loops."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from jax.extend.core import jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

import jtpmbm
from jtpmbm import InputError, Pruning, kernels
from jtpmbm._base.arrays.loops import lockstep
from tests import readings
from tests.brute import Brute
from tests.samplers.battery import EVEN, by_state, holds, repeated
from tests.tiny import CASES, MODEL, PAIR, case, link_error

SLOW = pytest.mark.slow
PARALLEL = repeated(kernels.parallel_sweep, 4)


def batched_mh(key, scene, association, probabilities):
    with lockstep(True):
        return kernels.mh(key, scene, association, probabilities, 40)


BATCHED = repeated(batched_mh, 1)


def any_case(name):
    return readings.case(name) if name in readings.READINGS else case(name)


@pytest.mark.slow
def test_a_parallel_sweep_keeps_the_posterior_in_float32_and_a_wrong_power_is_caught():
    assert holds(PARALLEL, 1.0, *case("plain"), chains=20_000)
    assert not holds(PARALLEL, 0.85, *case("plain"))


@SLOW
@pytest.mark.parametrize("name", ["options", "populations", "boxes with modes", "sources", "clocks", "groups"])
def test_a_parallel_sweep_keeps_the_posterior_of_other_models(name, x64):
    assert holds(PARALLEL, 1.0, *any_case(name))


@SLOW
def test_both_keep_a_pruned_posterior():
    pruning = Pruning(gate_probability=0.7, end_probability=0.9, start_probability=0, undetected_weight=0)
    scene, brute = kernels.make_scene(PAIR, MODEL, pruning=pruning), Brute(PAIR, MODEL, longest_gap=2)
    assert holds(PARALLEL, 1.0, scene, brute)
    assert holds(BATCHED, EVEN, scene, brute)


@SLOW
def test_both_are_exact_with_more_heads_than_slots_and_more_detections_than_options():
    table = PAIR.iloc[[0] + [2] * 10 + [4]].reset_index(drop=True)
    table.loc[1:10, "y"] = np.linspace(-2, 2, 10)
    scene, brute = kernels.make_scene(table, MODEL, pruning="off"), Brute(table, MODEL)
    scene = scene._replace(widths=scene.widths._replace(heads=np.zeros((4, 0), bool)))
    assert holds(PARALLEL, 1.0, scene, brute)
    assert holds(BATCHED, EVEN, scene, brute)


@pytest.mark.parametrize("mixture", [[1.0, 0, 0, 0], [0, 0.7, 0.3, 0], [0, 0, 0, 1.0], [0.05, 0.05, 0.85, 0.05]])
@pytest.mark.slow
def test_each_batched_move_keeps_the_posterior_in_float32(mixture):
    assert holds(BATCHED, np.array(mixture), *case("plain"), chains=10_000)


@SLOW
@pytest.mark.parametrize("name", ["options", "populations", "clocks"])
def test_batched_moves_keep_the_posterior_of_other_models(name, x64):
    assert holds(repeated(lambda *given: batched_mh(*given[:3], by_state), 1), 0, *any_case(name))


@SLOW
def test_on_long_tracks_the_weights_are_those_of_the_other_kernels(x64):
    drawn = jtpmbm.simulate("crossing")
    scene = jax.device_put(kernels.make_scene(drawn.detections, drawn.model))
    start, key = kernels.greedy_start(drawn.detections, drawn.model), jax.random.key(0)
    moved, info = kernels.parallel_sweep(key, scene, start)
    assert info.log_weight == pytest.approx(float(kernels.log_weight(scene, moved)), abs=1e-6)
    assert info.links_changed[0] == (moved.next != start.next).sum() > 0

    def guarded(state):
        """The chain's own sum of gains must be the weight of where it ends."""
        bits = jax.lax.bitcast_convert_type(state.log_weight, np.uint32)  # a callback's thread may lack float64
        jax.debug.callback(lambda value: seen.append(np.array(value).view(float).item()), bits)
        return EVEN

    seen = []
    with lockstep(True):
        moved, info = kernels.mh(key, scene, start, guarded, 3000, heat=0.3)
    assert (info.acceptances > 0).all()
    assert np.abs(np.array(seen[-6:]) - float(kernels.log_weight(scene, moved))).min() < 1e-6


def waits(jaxpr):
    """How deep the loops and branches lie for whose answer a host would wait."""
    return [
        depth
        for step in jaxpr.eqns
        for is_waiting in [step.primitive.name in ("while", "cond")]
        for depth in [1] * is_waiting
        + [is_waiting + inner_depth for inner in jaxprs_in_params(step.params) for inner_depth in waits(inner)]
    ]


@pytest.mark.parametrize("name", ["plain", "modes"])
def test_a_batch_waits_in_two_loops_that_hold_no_others(name, x64):
    scene, keys = case(name)[0], jax.random.split(jax.random.key(0), 3)
    for kernel in [kernels.parallel_sweep] + [partial(batched_mh, probabilities=EVEN)] * (name == "plain"):
        with lockstep(True):
            traced = jax.make_jaxpr(jax.vmap(kernel, (0, None, None)))(keys, scene, kernels.all_clutter(scene))
        # The log weight follows the association. Under jit, the pass that finds it is dropped unless it is read.
        used = [i != 2 + (name == "modes") for i in range(len(traced.out_avals))]
        assert waits(dce_jaxpr(traced.jaxpr, used)[0]) == [1, 1]
        assert waits(traced.jaxpr) in ([1, 1], [1, 1, 1])


@pytest.mark.slow
def test_the_method_finds_the_links_probabilities():
    result = jtpmbm.track(*CASES["walk"], method="parallel-sweep", iterations=4000, pruning="off")
    assert link_error(result.links, case("walk")[1].links) < 5 * result.link_errors.max() < 0.06


@pytest.mark.parametrize(("count", "rate", "reason"), [(300, 300.0, "a scan has 256"), (100, 1.0, "over 64 objects")])
def test_a_scene_that_is_too_large_is_told_so(count, rate, reason):
    place = np.random.default_rng(0).uniform(-8, 8, (6 * count, 2))
    table = pd.DataFrame(place, columns=["x", "y"]).assign(frame=np.arange(len(place)) % 6 + 1)
    with pytest.raises(InputError, match=f"too large for parallel-sweep, since .*{reason}"):
        jtpmbm.track(table, MODEL | {"clutter": MODEL["clutter"] | {"rate": rate}}, method="parallel-sweep")
