"""A user's moves between sweeps."""

import jax.numpy as jnp
import numpy as np
import pytest

import jtpmbm
from jtpmbm import InputError
from jtpmbm._inference.samplers.kernel import Round
from jtpmbm._inference.samplers.mixed import Mixed
from tests.samplers.battery import holds, repeated
from tests.samplers.test_local_moves import rotate
from tests.tiny import MODEL, PAIR, case

OPTIONS = {"method": "sweep-and-moves", "moves": {"rotate": rotate}}


@pytest.mark.slow
def test_both_in_turn_keep_the_posterior(x64):
    def kernel(key, scene, association, shares):
        return Mixed((rotate,))(key, scene, association, Round(1.0, 1, 1.0), jnp.asarray(shares))

    assert holds(repeated(kernel, 2), np.array([0.1, 0.9]), *case("walk"))


@pytest.mark.slow
def test_the_shares_divide_the_work_and_can_be_tuned(tmp_path):
    moves = jtpmbm.track(PAIR, MODEL, work=7000, move_probabilities=[1, 9], chains=2, **OPTIONS).summary["moves"]
    assert moves["rotate"]["proposals"] == pytest.approx(2 * 0.9 * 7000 / 3, rel=0.06)
    assert moves["sweep"]["acceptances"] > 0 < moves["rotate"]["acceptances"]
    tuned = jtpmbm.tune(PAIR, model=MODEL, objective="effective_samples", rounds=8, **OPTIONS)
    assert tuned.moves == ["sweep", "rotate"]
    assert tuned.move_probabilities[0] > 0.5  # a rotation changes few links
    assert len(tuned.plot().axes) == 1
    tuned.save(tmp_path / "shares.json")
    assert len(jtpmbm.track(PAIR, MODEL, iterations=50, move_probabilities=tmp_path / "shares.json", **OPTIONS).links)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"moves": None}, "needs moves of your own"),
        ({"move_probabilities": [0, 1]}, "for moves alone, use the method mh"),
        ({"move_probabilities": "high"}, "2 numbers, for sweep, rotate"),
    ],
)
def test_bad_options_are_named(change, complaint):
    with pytest.raises(InputError, match=complaint):
        jtpmbm.track(PAIR, MODEL, **OPTIONS | change)
