"""The paper's track-oriented association vectors.

Detection j of scan k, counted from 1 in the order of the table's rows, creates Bernoulli n(k - 1) + j, where n(k)
counts the detections up to scan k. theta_k has n(k) entries: the detection that each Bernoulli holds, or 0.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.loops import put_all
from jtpmbm._base.arrays.types import Array, Ints
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.limits import PAIRS, check_limit
from jtpmbm._base.checks.options import whole
from jtpmbm._posterior.association import Association, first_detections, from_next, with_modes
from jtpmbm._posterior.checking import checked_pair, checked_scene
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


def _numbering(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """The detection that creates each Bernoulli, and n(k) from n(0) = 0."""
    scene._refuse_extent("theta")
    count = int(scene.layout.detections)
    scans = int(scene.layout.scans)
    order = np.lexsort((np.asarray(scene.row)[:count], np.asarray(scene.scan)[:count]))
    return order, np.asarray(scene.layout.first)[: scans + 1]


def to_theta(scene: Scene, association: Association) -> list[np.ndarray]:
    """The paper's theta_k for every scan."""
    order, bounds = _numbering(scene)
    check_limit(bounds.sum(dtype=np.int64), PAIRS, "entries of theta", "use the links, which take far less room")
    holder = np.argsort(order)[
        first_detections(Association(np.asarray(association.previous), np.asarray(association.next)))[order]
    ]
    theta = [np.zeros(high, np.int32) for high in bounds[1:]]
    for vector, low in zip(theta, bounds, strict=False):
        vector[holder[low : len(vector)]] = np.arange(1, len(vector) - low + 1)
    return theta


def _checked(given: Sequence[int], scan: int, old: int, new: int, exists: np.ndarray) -> np.ndarray:
    vector = np.asarray(given)
    if vector.shape != (old + new,) or (vector.size and vector.dtype.kind not in "iu"):
        raise InputError(f"theta_{scan} must be {old + new} whole numbers, one for each detection up to that scan")
    vector = vector.astype(int)
    slot = np.arange(old + new)

    def require(constraint: str, broken: np.ndarray, rule: str) -> None:
        if broken.any():
            i = broken.argmax()
            raise InputError(f"theta_{scan}({i + 1}) = {vector[i]} breaks {constraint}: {rule}")

    require("constraint 1", (slot < old) & ((vector < 0) | (vector > new)), f"the scan has {new} detections")
    require("constraint 2", (slot >= old) & (vector != 0) & (vector != slot - old + 1), "it is not its own detection")
    uses = np.bincount(vector, minlength=new + 1)
    require("constraint 3", (vector > 0) & (uses[vector] > 1), "another Bernoulli holds that detection")
    if not uses[1:].all():
        raise InputError(f"theta_{scan} breaks constraint 4: no Bernoulli holds detection {uses[1:].argmin() + 1}")
    unborn = (slot < old) & (vector > 0) & ~exists[: len(slot)]
    require("constraints 5 and 6", unborn, "this Bernoulli did not hold the detection that would have created it")
    return vector


def from_theta(scene: Scene, theta: Sequence[Sequence[int]]) -> Association:
    """The association for the paper's theta_k of every scan, which must meet its constraints 1 to 6."""
    order, bounds = _numbering(scene)
    if len(theta) != len(bounds) - 1:
        raise InputError(f"theta must have a vector for each of the {len(bounds) - 1} scans, not {len(theta)}")
    following = np.full(len(scene.row), NONE, np.int32)
    last = np.full(len(order), NONE)
    for scan, given in enumerate(theta):
        old = bounds[scan]
        vector = _checked(given, scan + 1, old, bounds[scan + 1] - old, last != NONE)
        holders = np.flatnonzero(vector)
        held = order[old + vector[holders] - 1]
        continued = holders < old
        following[last[holders[continued]]] = held[continued]
        last[holders] = held
    return with_modes(scene, from_next(following))


def _traced_numbering(scene: Scene) -> tuple[Ints, Ints]:
    """Return the detection that creates each Bernoulli, and each detection's Bernoulli."""
    order = jnp.lexsort((scene.row, jnp.where(scene.row == NONE, len(scene.layout.time), scene.scan)))
    return order.astype(jnp.int32), jnp.argsort(order).astype(jnp.int32)


@partial(jax.jit, static_argnames="scans")
@public
def padded_theta(
    scene: Scene, association: Association, scans: int | None = None
) -> Int[Array, "theta_scan detection"]:
    """The paper's theta as one (scan, Bernoulli) array, with 0 in all padding. Row k is `to_theta`'s vector k.

    Args:
        scans: how many rows it has, which must be enough for all; by default the scene's padded number.
    """
    scene, association = checked_pair(scene, association)
    scene._refuse_extent("theta")
    bernoulli = _traced_numbering(scene)[1]
    held = jnp.where(scene.row == NONE, 0, bernoulli - scene.layout.first[scene.scan] + 1)
    theta = jnp.zeros((len(scene.layout.time) if scans is None else whole("scans", scans, 1), len(held)), jnp.int32)
    return theta.at[scene.scan, bernoulli[first_detections(association)]].max(held)


@jax.jit
@public
def from_padded_theta(scene: Scene, theta: Int[Array, "theta_scan detection"]) -> Association:
    """The inverse of `padded_theta`. Unlike `from_theta`, it does not check the paper's constraints."""
    scene = checked_scene(scene)
    scene._refuse_extent("theta")
    if theta.ndim != 2 or theta.shape[1] != len(scene.row):
        raise InputError(f"theta must have the shape (scans, {len(scene.row)}), not {theta.shape}")
    order = _traced_numbering(scene)[0]
    held = jnp.where(theta > 0, order[scene.layout.first[: len(theta), None] + theta - 1], NONE)
    before = jnp.pad(lax.cummax(held)[:-1], [(1, 0), (0, 0)], constant_values=NONE)
    following = put_all(jnp.full_like(scene.row, NONE), jnp.where(held == NONE, NONE, before), held)
    return with_modes(scene, from_next(following))
