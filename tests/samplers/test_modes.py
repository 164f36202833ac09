"""Motion modes against enumeration: the weights, and every sampler's moves on links and modes together."""

from functools import partial
from itertools import product

import jax
import numpy as np
import pytest
from scipy.special import softmax

from jtpmbm import InputError, kernels, read_model
from jtpmbm._base.arrays.loops import lockstep
from jtpmbm._inference.samplers.modes import redraw_modes
from tests.brute import Brute
from tests.samplers.battery import BATTERY, holds, repeated
from tests.tiny import MODAL, case, with_modes

pytestmark = pytest.mark.usefixtures("x64")
MODES_ALONE = repeated(lambda *given: (redraw_modes(*given),), 2)


@pytest.mark.parametrize("name", MODAL)
def test_every_hypothesis_with_its_modes_has_the_textbook_weight(name):
    scene, brute = case(name)
    found = jax.lax.map(partial(kernels.log_weight, scene), with_modes(scene, brute.states))
    np.testing.assert_allclose(found, list(brute.states.values()), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "move"),
    [
        ("populations", "sweep"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                *product(["populations", "modes"], ["gibbs", "mh"]),
                *product(["modes", "turns", "linear modes"], ["sweep"]),
            ]
        ),
    ],
)
def test_move_keeps_the_posterior_of_links_and_modes(name, move):
    assert holds(*BATTERY[move], *case(name), chains=20_000)


@pytest.mark.parametrize("name", ["modes", "populations"])
def test_the_pass_over_modes_keeps_the_posterior_and_a_wrong_power_is_caught(name):
    """Populations never switch, so only the swap over a whole track can move them."""
    assert holds(MODES_ALONE, 1.0, *case(name), chains=20_000)
    assert not holds(MODES_ALONE, 0.5, *case(name), chains=20_000)


@pytest.mark.slow
def test_the_accelerators_lockstep_form_keeps_the_posterior():
    with lockstep(True):
        assert holds(repeated(lambda *given: kernels.sweep(*given[:3]), 2), 0, *case("populations"), chains=2000)


@pytest.mark.slow
def test_the_gradient_matches_differences_of_the_enumerated_evidence():
    (table, values), (scene, brute) = MODAL["populations"], case("populations")
    modes = [mode | {"switching": row} for mode, row in zip(values["mode"], ([0.8, 0.2], [0.4, 0.6]), strict=True)]
    brute, model = Brute(table, values | {"mode": modes}), read_model(values | {"mode": modes})
    samples, weights = with_modes(scene, brute.states), softmax(list(brute.states.values()))
    slopes = kernels.log_likelihood_gradient(model, scene, samples, weights).mode[1]
    for name, step in {"share": 1e-5, "noise_std": 1e-5, "switching": np.array([1e-5, 0])}.items():
        ends = ([modes[0], modes[1] | {name: modes[1][name] + side * np.array(step)}] for side in (1, -1))
        above, below = (Brute(table, values | {"mode": shifted_modes}).log_evidence() for shifted_modes in ends)
        assert np.sum(getattr(slopes, name) * step) == pytest.approx((above - below) / 2, rel=1e-4)


def test_scenes_with_other_numbers_of_modes_do_not_stack():
    table, values = MODAL["populations"]
    with pytest.raises(InputError, match="one form"):
        kernels.stack_scenes([case("populations")[0], kernels.make_scene(table, values | {"mode": [{"share": 1}]})])


def test_an_association_is_a_plain_record_and_links_without_a_mode_have_the_first():
    scene = case("populations")[0]
    start = kernels.from_tracks(scene, [[0, 2, 4]])
    previous, following, mode, *_ = kernels.Association._make(start)
    assert (mode >= 0).sum() == (previous >= 0).sum() == 2
    assert kernels.log_weight(scene, kernels.Association(previous, following)) == kernels.log_weight(scene, start)
