"""A scene in the forms that compiled programs take."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jtpmbm._base.arrays.devices import on_host
from jtpmbm._base.arrays.loops import member_of
from jtpmbm._base.arrays.promotion import as_jax, in_precision
from jtpmbm._base.arrays.types import Array, Index, Stacked
from jtpmbm._base.checks.errors import InputError
from jtpmbm._posterior.scene import Scene, pool_of
from jtpmbm._posterior.verdicts import no_verdicts


def for_kernels(scene: Scene, widths: bool = False) -> Scene:
    """Return the scene without what only serves to fill the other arrays, and whose sizes would recompile."""
    scene = scene._replace(widths=scene.widths if widths else None, priors=scene.patches and scene.priors, pruned=None)
    return scene._on_layout(scene.layout._replace(echoes=None, pairs=None, columns={}))


def correctable(scene: Scene) -> Scene:
    """Return the same scene with the arrays that corrections fill, so that a corrected run compiles nothing new.

    With an extent they would slow every regrouping, so they are left out.
    """
    if scene.layout.verdicts is not None or scene.steps.extents is not None:
        return scene
    timing = scene.steps.timing
    size = len(scene.row)
    if timing.ghosts is not None and not timing.has_faint_ghosts:
        timing = timing._replace(ghosts=timing.ghosts._replace(log_faint=np.zeros(size)))
    timing = timing._replace(layout=scene.layout._replace(verdicts=no_verdicts(size)))
    return scene._replace(steps=scene.steps._replace(timing=timing))


def on_device(scene: Scene) -> Scene:
    """Return the scene's steps alone, placed on the CPU."""
    nothing: Any = None
    with in_precision(), on_host():
        return Scene(jax.device_put(for_kernels(correctable(scene)).steps), *[nothing] * 4)


def _with_flags_of_flatness(scene: Scene) -> Scene:
    if scene.priors is None or scene.priors.flat is not None:
        return scene
    return scene._replace(priors=scene.priors._replace(flat=np.zeros(len(scene.priors.mean), bool)))


def stack_scenes(scenes: Sequence["Scene"]) -> Stacked[Scene]:
    """One scene with a leading axis, for `vmap`. Smaller ones are padded to the largest, so start from this one."""
    if any(scene.priors and scene.priors.flat is not None for scene in scenes):
        scenes = list(map(_with_flags_of_flatness, scenes))
    if len({(jax.tree.structure(scene), scene.births.state.shape[1:], scene.steps.modes) for scene in scenes}) != 1:
        raise InputError("to be stacked, there must be scenes, and their models must have one form")

    def stacked(*leaves: Array) -> np.ndarray:
        if len(leaves) == 1:
            return np.asarray(leaves[0])[None]
        shape = np.max([np.shape(leaf) for leaf in leaves], axis=0).astype(int)
        padded = []
        for leaf in map(np.asarray, leaves):
            for axis in np.flatnonzero(shape != leaf.shape):
                # An array's last entry is padding, and can be repeated. Further binary digits are zero.
                digits = axis == 1 and leaf.dtype == bool
                widths = [(0, (shape[i] - size) * (i == axis)) for i, size in enumerate(leaf.shape)]
                leaf = np.pad(leaf, widths, "constant" if digits else "edge")
            padded.append(leaf)
        return np.stack(padded)

    whole = jax.tree.map(stacked, *scenes)
    return as_jax(whole) if isinstance(scenes[0].row, jax.Array) else whole


def member_in_shared_pool(batched: tuple[Any, ...], arguments: tuple[Any, ...], i: Index) -> tuple[Any, ...]:
    """`member_of` for arguments that begin with a scene. Its births point into the pools of all, laid end to end.

    The pool is most of a scene, and a sweep reads little of it.
    """
    scene, *rest = member_of(batched, arguments, i)
    births = arguments[0].births
    mapped = batched[0].births
    if not all(jax.tree.leaves(pool_of(mapped))) or births.ghost.size >= 2**31:
        return scene, *rest
    pool = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), pool_of(births))
    first = scene.births.first + jnp.int32(i) * births.ghost.shape[1]
    return scene._replace(births=scene.births._replace(first=first, **pool)), *rest
