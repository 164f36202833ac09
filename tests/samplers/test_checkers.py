"""The public checkers, against wrong inputs that they must catch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jtpmbm import kernels


def swap(stated):
    """Two detections of a scan swap their successors, so the right log ratio is 0. `stated` gives the move's own."""

    @kernels.LocalMove
    def swap_nearby(draws, scene, state):
        one = draws.integer(scene.detections)
        other = scene.near(scene.position[one], scene.scan[one])[draws.integer(8)]
        pair = jnp.stack([one, other])
        log_ratio = stated(draws, state.next[one] > state.next[other], one < other)
        return kernels.Relink(jnp.where(other < 0, -1, pair), state.next[pair[::-1]], log_ratio)

    return swap_nearby


def either(flag, first, second):
    return jnp.where(flag, first, second)


def scaled(draws, *_):
    """A draw of N(0, 1) whose way back is 1 less it. Their densities have the log ratio u - 1/2."""
    return jax.random.normal(draws.key()) - 0.5


LISTED = {
    "too large both ways": lambda *_: 2.0,
    "too small both ways": lambda *_: -2.0,
    "a little too large both ways": lambda *_: 1e-3,
    "never rejected": lambda *_: np.inf,
    "inverse, but of the wrong size": lambda _, rising, ordered: either(rising == ordered, 0.1, -0.1),
    "right on average": lambda draws, *_: either(draws.integer(2) == 0, np.log(0.5), np.log(1.5)),
}
SAMPLED = {
    "noise that is even about the right value": lambda draws, *_: jax.random.normal(draws.key()),
    "too large by a varying amount": lambda draws, *_: jax.random.uniform(draws.key()),
}


@pytest.mark.slow
def test_right_ratios_pass():
    assert kernels.check_move(swap(lambda *_: 0.0)).exact
    # A coin of 1 in 3 whose way back is its other side.
    biased = swap(lambda draws, *_: either(draws.integer(3) == 0, np.log(2), -np.log(2)))
    assert kernels.check_move(biased).exact


@pytest.mark.slow
def test_a_right_ratio_that_varies_passes():
    assert not kernels.check_move(swap(scaled)).exact


@pytest.mark.parametrize("name", [*LISTED, *(pytest.param(name, marks=pytest.mark.slow) for name in SAMPLED)])
@pytest.mark.slow
def test_a_wrong_ratio_is_caught(name):
    with pytest.raises(AssertionError, match="changes the posterior"):
        kernels.check_move(swap((LISTED | SAMPLED)[name]))
