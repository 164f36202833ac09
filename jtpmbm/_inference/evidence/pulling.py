"""The log of the sum of all weights over that of one set of links, by thermodynamic integration.

Weights are multiplied by exp(-strength * distance), where the distance counts the detections whose successor is not
the one in a *target*. The log of their sum falls with the strength at the rate of the mean distance, and at infinite
strength only the target is left. The target is a peak of the posterior, so no track has to form or dissolve on the way,
which is what spoils annealing from the prior. Frenkel and Ladd (1984) found the free energy of solids so.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jtpmbm._base.arrays.draws import key_of
from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.arrays.types import Array, Floats, Index, Indices, Scalar, Stream
from jtpmbm._base.storage.programs import call_stored
from jtpmbm._inference.samplers.kernel import Round, RoundInfo
from jtpmbm._inference.samplers.rounds import make_rounds, stepper
from jtpmbm._inference.samplers.sweep.passes import sweep_kernel
from jtpmbm._posterior.association import Association, decode, encode, successors, with_options
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene

_HEATS = 1.0, 1.5, 2.0, 3.0, 5.0  # by which a sample is cooled to a peak
_SETTLING, _FEWEST_SWEEPS = 0.15, 4  # the share of a node's sweeps that is not counted; and the least of either kind


class Pull(NamedTuple):
    """That factor, link by link and up to a constant."""

    target: Int[Array, " _detection"]
    strength: Scalar

    def __call__(self, detection: Indices, following: Indices) -> Floats:
        wanted = self.target[detection]
        return jnp.where(wanted == NONE, -self.strength, jnp.where(wanted == following, self.strength, 0.0))


def outcomes(code: Array) -> np.ndarray:
    """The code without its modes: each detection's successor, its division, or NONE."""
    return np.where(code < NONE, code, successors(code))


def _with_pull(scene: Scene, pull: Pull) -> Scene:
    if (divisions := scene.divisions) is not None:
        detection, option = np.indices(divisions.log_weight.shape)
        log_weight = divisions.log_weight + pull(detection, with_options(option, option))
        scene = scene._replace(divisions=divisions._replace(log_weight=log_weight))
    return scene._replace(steps=scene.steps._replace(link_ratios=(*scene.steps.link_ratios, pull)))


@jax.jit
def pulled(
    scene: Scene, start: Association, pull: Pull, inverse_temperature: Scalar, seed: Stream, sweeps: Index
) -> tuple[Int[Array, " detection"], Scalar]:
    """Return the code after so many sweeps, and the mean distance of the states before them from the target."""

    def note(distance: Any, _: Index, association: Association, info: RoundInfo) -> Any:
        return distance + (encode(association._replace(mode=None)) != pull.target).sum()

    round = Round(inverse_temperature, iterations=1, progress=1.0)
    step = stepper(sweep_kernel, key_of(seed), _with_pull(scene, pull), None, lambda _: round)
    last, distance = make_rounds(step, note, 0, sweeps, start, jnp.zeros((), float))
    return encode(last), distance / sweeps


class Itinerary(NamedTuple):
    """Of one chain. Chains differ in the first two, so that their spread shows the errors that come of those."""

    nodes: int  # of the quadrature
    tightening: bool  # whether it goes from the posterior to the target, or else back
    sweeps: int


class Integral(NamedTuple):
    target: np.ndarray
    log_ratio: float


def integrated(
    scene: Scene, code: Array, itinerary: Itinerary, rng: np.random.Generator, done: Callable[[float], None]
) -> Integral:
    """Return a target hypothesis, and the log ratio that the pull toward it integrates.

    `done` is told each share of the work.
    """

    def run(
        code: Array, target: Array, strength: float, inverse_temperature: float, sweeps: float
    ) -> tuple[np.ndarray, float]:
        pull = Pull(outcomes(target), np.float64(strength))
        seed = rng.integers(1 << 32, size=2, dtype=np.uint32)
        arguments = (
            decode(scene, code),
            pull,
            np.float64(inverse_temperature),
            seed,
            np.int32(max(sweeps, _FEWEST_SWEEPS)),
        )
        with in_precision():
            return jax.device_get(call_stored(pulled, scene, *arguments))

    target = code
    for inverse_temperature in _HEATS:
        target = run(target, target, 0.0, inverse_temperature, _FEWEST_SWEEPS)[0]
    # With strength = -2 log t, the integrand over t is smooth, and vanishes at 0.
    node, weight = np.polynomial.legendre.leggauss(itinerary.nodes)
    order = slice(None, None, -1 if itinerary.tightening else 1)
    log_ratio = 0.0
    code = code if itinerary.tightening else target
    for t, share in zip((node[order] + 1) / 2, weight[order] / 2, strict=True):
        code = run(code, target, -2 * np.log(t), 1.0, _SETTLING * share * itinerary.sweeps)[0]
        code, distance = run(code, target, -2 * np.log(t), 1.0, (1 - _SETTLING) * share * itinerary.sweeps)
        log_ratio += share * 2 / t * distance
        done(share)
    return Integral(outcomes(target), float(log_ratio))
