"""A user's class whose keys hold trees of numbers, as networks do."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jtpmbm
from jtpmbm import InputError, kernels
from tests.tiny import MODEL, PAIR


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layer:
    """Like an Equinox module, it has a function among its leaves."""

    weight: Any
    activation: Any = jnp.tanh
    bias: Any = None


@dataclass(frozen=True)
class Learned(jtpmbm.Sensor, kind="learned"):
    detection_probability: float
    weights: Any = 0.0
    layers: Any = field(default_factory=lambda: Layer([Layer(np.zeros((2, 1))), np.zeros(3)]))

    def measure(self, position, columns):
        layer = self.layers.weight[0]
        total = sum(map(jnp.sum, jax.tree.leaves(self.weights))) + layer.activation(layer.weight).sum()
        return jtpmbm.Measurement(jnp.exp(total / 50) * jnp.eye(2))


RNG = np.random.default_rng(0)
TREES = {
    "flax": {"params": {"Dense_0": {"kernel": RNG.normal(size=(3, 1)), "bias": jnp.ones(1)}, "my.name": 2.0}},
    "cube": RNG.normal(size=(2, 3, 2)),
    "pairs": [(RNG.normal(size=(2, 3)), np.zeros(3)), (RNG.normal(size=(3, 1)), np.ones(1))],
    "tables": [{"W": np.eye(2)}, {"W": np.ones((2, 1, 2))}],
}


def model_with(weights):
    layers = Layer([Layer(np.array([[0.5], [1.5]])), np.ones(3)])
    return replace(jtpmbm.read_model(MODEL), sensor=Learned(0.7, weights, layers))


@pytest.mark.parametrize("name", TREES)
def test_a_tree_survives_a_run_and_its_model_file(name, tmp_path):
    model = model_with(TREES[name])
    result = jtpmbm.track(PAIR, model, method="beliefs")
    result.save(tmp_path)
    for again in (result.model, jtpmbm.read_model(tmp_path / "model.toml")):
        assert again.sensor.layers.weight[0].activation is jnp.tanh
        (paths, leaves), (known, expected) = (
            zip(*jax.tree.leaves_with_path(version.sensor), strict=True) for version in (again, model)
        )
        assert list(map(str, paths)) == list(map(str, known))
        assert all(map(np.array_equal, leaves, expected))


@pytest.mark.slow
def test_a_tree_has_gradients_and_can_be_left_fixed(x64):
    model = model_with(TREES["flax"])
    scene, view = kernels.make_scene(PAIR, model), kernels.Unconstrained(model, fixed=["sensor.layers", "birth"])
    assert {"sensor.weights.params.Dense_0.kernel", "sensor.detection_probability"} <= view.parameters.keys()
    assert not any("layers" in key for key in view.parameters)
    np.testing.assert_allclose(
        *(jax.tree.leaves(version.sensor.weights)[1] for version in (model, view.model(view.parameters)))
    )
    slope = jax.jit(jax.grad(kernels.log_joint))(model, scene, kernels.from_tracks(scene, [[0, 2, 4]])).sensor
    assert slope.weights["params"]["Dense_0"]["kernel"].all()
    assert slope.layers.weight[0].weight.all()


def test_the_fit_leaves_a_tree_as_it_is():
    model = model_with(TREES["flax"])
    fitted = jtpmbm.fit(PAIR, model=model, rounds=1).sensor
    assert np.array_equal(fitted.layers.weight[0].weight, model.sensor.layers.weight[0].weight)


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"weights": {"a": [1.0, float("nan")]}}, r"sensor\.weights\.a should be a finite number"),
        ({"weights": {"a": {"b": "one"}}}, r"sensor\.weights\.a\.b should be"),
        ({"layers": {"weigth": 1.0}}, r"sensor\.layers must hold weight"),
        (
            {"layers": {"weight": [{"weight": [1.0, 2.0]}, [0, 0, 0]]}},
            r"weight\.0\.weight must have the shape \(2, 1\)",
        ),
    ],
)
def test_a_fault_in_a_tree_is_named(values, complaint):
    with pytest.raises(InputError, match=complaint):
        jtpmbm.read_model(MODEL | {"sensor": {"kind": "learned", "detection_probability": 0.7} | values})
