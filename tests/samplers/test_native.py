import jax
import numpy as np

from jtpmbm._arrays.loops import native


def test_a_native_function_is_traced_once_however_it_is_batched():
    traced = []

    def doubled(values):
        traced.append(values.shape)
        return 2 * values

    values = np.arange(12, dtype=np.float32).reshape(2, 2, 3)
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(jax.jit(native(doubled)))))(values), 2 * values)
    assert traced == [(3,)]
