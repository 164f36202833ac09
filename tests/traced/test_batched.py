"""One function over many members: on all cores, in lockstep, and under JAX's own ways of sharding."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtpmbm
from jtpmbm import kernels
from jtpmbm._base.arrays.loops import lockstep
from jtpmbm._inference.chains import batching
from tests.conftest import ROOT

KEYS = jax.random.split(jax.random.key(0), 37)


def walk(key, scale, shared):
    return {"end": scale * jax.random.normal(key, 5).cumsum() + shared["offset"], "key": jax.random.fold_in(key, 1)}


def as_numbers(results):
    return np.c_[results["end"], jax.random.key_data(results["key"])]


def test_results_are_those_of_vmap_whatever_the_cores_and_chunks(monkeypatch):
    arguments = KEYS, np.arange(37.0), {"offset": np.ones(5)}
    expected = as_numbers(jax.vmap(walk, (0, 0, None))(*arguments))
    found = []
    for cores, chunk in ((1, None), (5, None), (3, 4)):
        monkeypatch.setattr(batching, "cores", lambda cores=cores: cores)
        found.append(as_numbers(kernels.batched(walk, (0, 0, None), chunk=chunk)(*arguments)))
    assert all(np.array_equal(found[0], other) for other in found[1:])
    with lockstep(True):
        found.append(as_numbers(kernels.batched(walk, (0, 0, None), chunk=10)(*arguments)))
    found.append(as_numbers(jax.jit(kernels.batched(walk, (0, 0, None)))(*arguments)))
    for results in found:
        np.testing.assert_allclose(results, expected, 1e-5, 1e-4)


def test_it_traces_once_for_any_number_of_members_and_keeps_the_precision(x64):
    traces = []
    mapped = kernels.batched(lambda value: traces.append(value) or value + 1e-12)
    assert mapped(np.ones(3)).dtype == np.float64
    assert (mapped(np.ones(1000)) > 1).all()
    assert len(traces) == 1


def test_a_batch_that_does_not_fit_a_gpu_is_divided():
    class Small:
        def memory_stats(self):
            return {"bytes_limit": 200_000, "bytes_in_use": 0}

    class Program(batching._Program):
        def of_size(self, size, device, *given):
            return super().of_size(size, jax.devices()[0], *given)

    members = [np.ones((1000, 100), np.float32)]
    with lockstep(True):
        size = Program(lambda member, _: jnp.sin(member[0]), members, None).fitting_size(1000, [Small()], members, None)
    assert 50 < size <= 125  # each takes 800 bytes, of half the memory


@pytest.mark.parametrize("arguments", [(np.ones(3), np.ones(4)), (np.ones(3), 1.0), (np.ones(0), np.ones(0))])
def test_unequal_members_are_refused(arguments):
    with pytest.raises(jtpmbm.InputError, match="equally many members"):
        kernels.batched(jnp.add)(*arguments)


SHARDED = """
import jax, numpy as np, jtpmbm
from jtpmbm import kernels
drawn = jtpmbm.simulate("sparse")
scene = kernels.make_scene(drawn.detections, drawn.model)
keys, split = jax.random.split(jax.random.key(0), 4), jax.sharding.PartitionSpec("chains")
mesh = jax.make_mesh((2,), ("chains",), axis_types=(jax.sharding.AxisType.Auto,))
chains = jax.vmap(lambda key: kernels.run(key, scene, kernels.all_clutter(scene), kernels.mh, rounds=2).log_weight)
expected = jax.jit(chains)(keys)
sharded = jax.jit(jax.shard_map(chains, mesh=mesh, in_specs=split, out_specs=split))
for program, given in ((sharded, keys), (jax.pmap(chains), keys.reshape(2, 2))):
    lowered = program.lower(given)
    assert lowered.as_text().count("xla_cpu_small_call") >= 2, "the loops are not native"
    np.testing.assert_allclose(np.ravel(lowered.compile()(given)), expected, 1e-6)
"""


@pytest.mark.slow
def test_shard_map_and_pmap_give_the_same_chains_with_native_loops():
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    done = subprocess.run([sys.executable, "-c", SHARDED], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
