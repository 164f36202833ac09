"""Calls what may trace, for a run under JAX's strictest settings."""

import tempfile

import jax
import numpy as np

import jtpmbm
from jtpmbm import kernels
from tests.samplers.test_hooks import toggle
from tests.tiny import MODAL, MODEL, OUTSIDE, PAIR


def high_level():
    for method in ("sweep", "tpmbm-murty", "tmbm01-gibbs"):
        result = jtpmbm.track(PAIR, MODEL, method=method)
    result.save(tempfile.mkdtemp())
    jtpmbm.track(*OUTSIDE["outside"], method="beliefs")
    jtpmbm.fit(jtpmbm.simulate("sparse").detections, rounds=1)


def low_level():
    key, model = jax.random.key(0), jtpmbm.read_model(MODAL["modes"][1])
    scene = kernels.make_scene(MODAL["modes"][0], model)
    start, keys, flat = kernels.all_clutter(scene), jax.random.split(key, 2), kernels.Unconstrained(model)
    for kernel in (kernels.sweep, kernels.parallel_sweep, kernels.gibbs, kernels.mh):
        jax.eval_shape(jax.vmap(kernel, (0, None, None)), keys, scene, start)
    jax.eval_shape(
        jax.jit(jax.grad(lambda parameters: kernels.log_joint(flat.model(parameters), scene, start))), flat.parameters
    )
    jax.eval_shape(kernels.log_likelihood_gradient, model, scene, jax.tree.map(lambda leaf: leaf[None], start))
    jax.eval_shape(lambda traced_model: kernels.log_weight(kernels.with_model(scene, traced_model), start), model)
    state = jax.eval_shape(kernels.init, scene, start, key=key)
    jax.eval_shape(jax.vmap(kernels.step, (0, None, None)), keys, scene, state)
    jax.eval_shape(lambda mixture: kernels.mh(key, scene, start, mixture, moves=[toggle]), np.ones(5))
    kernels.search_gradient(key, lambda _, mixture: mixture.sum(), np.ones(4))
    kernels.smoothed_tracks(MODAL["modes"][0], model, start)

    plain, room = jtpmbm.read_model(MODEL), kernels.Capacity(scans=6, detections=30, objects=4)

    def experiment(key):
        drawn = kernels.simulate(key, plain, room)
        return kernels.gospa(drawn.truth, kernels.smooth(drawn.scene, kernels.all_clutter(drawn.scene), room))

    jax.eval_shape(jax.vmap(experiment), keys)
    jax.eval_shape(jax.grad(kernels.bethe_log_evidence), model, scene, kernels.link_graph(scene, model))
    density = kernels.predict(kernels.empty_density(plain), plain, kernels.transition(plain))
    kernels.weigh(density, plain, np.zeros((2, 2)))


if __name__ == "__main__":
    high_level()
    with jax.enable_x64(True):
        low_level()
