"""Every move, ready to be run on many chains, and the check that it must pass."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jtpmbm import kernels
from jtpmbm._base.storage.programs import quick_options
from tests.tiny import LEVEL, invariance


def repeated(kernel, times):
    @partial(jax.jit, compiler_options=quick_options(vectorised=False))
    def run(scene, setting, keys, starts):
        def chain(key, start):
            def once(i, association):
                return kernel(jax.random.fold_in(key, i), scene, association, setting)[0]

            return jax.lax.fori_loop(0, times, once, start)

        return jax.vmap(chain)(keys, starts)

    return run


def by_state(state):
    return jnp.stack([1.0 + state.links, 0.3 + state.tracks, 2 + jnp.tanh(state.log_weight + 30), 1 + state.progress])


SWEEP, GIBBS = repeated(kernels.sweep, 4), repeated(kernels.gibbs, 4)
MH = repeated(partial(kernels.mh, iterations=60), 1)
EVEN = np.array([0.25, 0.25, 0.25, 0.25])
BATTERY = {
    "sweep": (SWEEP, 1.0),
    "gibbs": (GIBBS, 1.0),
    "update": (MH, np.array([1.0, 0, 0, 0])),
    "merge and split": (MH, np.array([0, 0.7, 0.3, 0])),
    "switch": (MH, np.array([0, 0, 0, 1.0])),
    "mh": (MH, EVEN),
    "lopsided mh": (MH, np.array([0.05, 0.05, 0.85, 0.05])),
    "state-dependent mh": (repeated(lambda *given: kernels.mh(*given[:3], by_state, 60), 1), 0),
    "multiple-try mh": (repeated(partial(kernels.mh, iterations=30, tries=3), 1), EVEN),
}


def holds(run, setting, scene, brute, **options):
    chance, moved = invariance(partial(run, scene, setting), scene, brute, **options)
    assert moved > 0.15
    return chance > LEVEL
