"""The checks at the edge of the public kernels."""

import jax
import jax.numpy as jnp
import numpy as np

from jtpmbm._base.arrays.promotion import in_force
from jtpmbm._base.checks.errors import InputError
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.scene import Scene


def checked_scene(scene: Scene) -> Scene:
    """Return one scene as JAX arrays, in the precision that is in force."""
    if not isinstance(scene, Scene):
        raise InputError(f"a kernels.Scene is needed here, not {type(scene).__name__}; see make_scene")
    if np.ndim(scene.row) != 1:
        raise InputError("this takes one scene; use vmap or kernels.batched for a stack of them")
    return in_force(scene)


def checked_pair(scene: Scene, association: Association) -> tuple[Scene, Association]:
    """Return the same, and an association that has its shapes."""
    import chex  # type: ignore[import-untyped]  # which takes a while to import

    scene = checked_scene(scene)
    if not isinstance(association, Association):
        raise InputError(f"an Association is needed here, not {type(association).__name__}; a State has one")
    arrays = jax.tree.leaves(association)
    try:
        chex.assert_shape(arrays, np.shape(scene.row))
        chex.assert_type(arrays, int)
    except AssertionError:
        found = ", ".join(f"{jnp.result_type(array)}{list(np.shape(array))}" for array in arrays)
        raise InputError(
            f"the association must have whole numbers for the scene's {len(scene.row)} entries, not {found}; "
            "use vmap or kernels.batched for several"
        ) from None
    return scene, jax.tree.map(lambda array: jnp.asarray(array, jnp.int32), association)
