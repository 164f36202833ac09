import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jtpmbm
from jtpmbm import kernels
from jtpmbm._base.arrays.loops import native
from jtpmbm._base.arrays.sealing import NEEDS_SEALING, sealed


def dispatched(folder, function, *arguments):
    """How many operations XLA's runtime starts one by one in a call. A loop that is one function counts once."""
    jax.block_until_ready(function(*arguments))
    with jax.profiler.trace(folder):
        jax.block_until_ready(function(*arguments))
    planes = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb")))).planes
    return sum("hlo_op" in dict(event.stats) for plane in planes for line in plane.lines for event in line.events)


@pytest.mark.parametrize("kernel", [kernels.sweep, kernels.mh, kernels.gibbs], ids=["sweep", "mh", "gibbs"])
def test_a_samplers_loops_are_one_function(kernel, tmp_path):
    """Where XLA declines that, the count is in the tens of thousands and sampling takes many times as long."""
    drawn = jtpmbm.simulate("crossing", seed=1)
    scene, start = (make(drawn.detections, drawn.model) for make in (kernels.make_scene, kernels.greedy_start))
    assert dispatched(tmp_path, kernel, jax.random.key(0), scene, start) < 500


def test_the_count_notices_a_loop_that_is_not_one_function(tmp_path):
    loop = jax.jit(lambda values: lax.fori_loop(0, 1000, lambda i, values: jnp.sort(values * i), values))
    assert dispatched(tmp_path, loop, jnp.ones(100)) > 1000


@pytest.mark.skipif(not NEEDS_SEALING, reason="this JAX compiles the loops as they are")
@pytest.mark.parametrize("reverse", [False, True])
def test_sealing_changes_no_result(reverse):
    def step(carry, entry):
        total, kept, other = carry
        total = lax.while_loop(lambda total: total < entry, lambda total: total + 3, total)
        total, flag = lax.cond(entry % 2 == 0, lambda: (total, 1), lambda: (total - kept, 0))
        return (total, other, kept), (total, flag, entry, 7)

    def run(entries):
        return lax.scan(step, (0, 1, 2), entries, reverse=reverse)

    for entries in (jnp.array([4, 9, 7, 20, 3]), jnp.zeros(0, int)):
        jax.tree.map(
            np.testing.assert_array_equal, jax.jit(lambda entries: sealed(run, entries))(entries), run(entries)
        )


def test_a_native_function_is_traced_once_however_it_is_batched():
    traced = []

    def doubled(values):
        traced.append(values.shape)
        return 2 * values

    values = np.arange(12, dtype=np.float32).reshape(2, 2, 3)
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(jax.jit(native(doubled)))))(values), 2 * values)
    assert traced == [(3,)]
