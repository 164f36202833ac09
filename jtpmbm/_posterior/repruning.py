"""A scene under other values of its model, pruned afresh for them in the shapes that it has.

Where those shapes leave too little room, it is pruned harder, but never harder than in the paper. Beyond that it
overflows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.numerics import floored_log, is_traced, namespace
from jtpmbm._base.arrays.promotion import as_jax, in_force
from jtpmbm._base.arrays.types import Flag, Index
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.combinations import MODEL_KERNELS
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model
from jtpmbm._posterior.births import choose_births
from jtpmbm._posterior.building import weighed_pool, with_pool_size
from jtpmbm._posterior.capacity import capacity
from jtpmbm._posterior.layout import Layout, chances_by_zone, gap_allowed
from jtpmbm._posterior.pruning import Pruning, gate_size, oldest_birth
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.steps import model_steps
from jtpmbm._posterior.traced_births import BirthRoom, traced_births

_STEPS = 8  # from the scene's own threshold for births to the paper's


def _hardest(pruning: Pruning) -> Pruning:
    xp = namespace(pruning)
    return jax.tree.map(xp.maximum, pruning, Pruning.paper())


def _with_reach(scene: Scene, model: Model) -> tuple[Layout, Flag]:
    """Return the layout whose links may be as long as the model needs, and whether they lack room for that."""
    layout = scene.layout
    pruning = scene._pruned.pruning
    xp = namespace(layout, model)

    def gap(pruning: Pruning) -> Index:
        return xp.minimum(gap_allowed(layout, model, pruning), layout.scans - 1)

    room = len(layout.gaps) - 1 if layout.pairs is None else layout.longest_gap  # each link has its own entry there
    longest = xp.minimum(gap(pruning), room).astype(np.int32)
    reach = xp.minimum(np.arange(len(layout.reach), dtype=np.int32) + longest, layout.closing)
    layout = layout._replace(reach=xp.maximum(layout.reach, reach), longest_gap=xp.maximum(layout.longest_gap, longest))
    return layout, gap(_hardest(pruning)) > room


def _lacks_echoes(scene: Scene, model: Model) -> Flag:
    """Whether echoes now reach further than the pairs that the scene lists."""
    if model.clutter.echo_std is None:
        return False
    needed = model.clutter.echo_std**2 * gate_size(model, Pruning.paper())
    listed = scene._pruned.echo_std**2 * namespace(scene).maximum(scene.layout.gate, gate_size(model, Pruning.paper()))
    return namespace(needed, listed).any(needed > 1.001 * listed)


def _lacks_ages(scene: Scene, model: Model, ages: int) -> Flag:
    """Whether an object may now have been born more scans before its first detection than that."""
    layout = scene.layout
    if layout.own_times is not None:
        return False
    chances = chances_by_zone(model, layout.time, layout.coverage)
    weight = birth_mixture(model).weight.max()
    oldest = oldest_birth(model, _hardest(scene._pruned.pruning), weight, chances, len(layout.time))
    return (oldest >= ages) & (layout.scans > ages)


def _on_host(scene: Scene, model: Model) -> tuple[Scene, Flag]:
    """The pool of births grows here if it must."""
    layout, too_long = _with_reach(scene, model)
    pruning = scene._pruned.pruning
    steps = model_steps(layout, model)
    if layout.intervals is not None and _lacks_ages(scene, model, len(layout.gaps)):
        return scene, True
    weighed = weighed_pool(steps, model, *choose_births(steps, model, pruning), pruning)
    needed = len(weighed.births.ghost)
    size = len(scene.births.ghost)
    weighed = with_pool_size(weighed, size if needed <= size else capacity(needed - 1))
    births = max(len(scene._widths.births), capacity(np.diff(weighed.births.first).max(), 1))
    widths = scene._widths._replace(births=np.zeros((births, 0), bool))
    return weighed._replace(widths=widths), too_long | _lacks_echoes(scene, model)


@jax.jit
def _traced(scene: Scene, model: Model) -> tuple[Scene, Flag]:
    """An overflow makes the weights NaN."""
    fixed = lax.stop_gradient(model)
    pruning = scene._pruned.pruning
    layout, too_long = _with_reach(scene, fixed)
    steps = model_steps(layout, model)
    ages = min(len(scene._widths.ages), len(layout.gaps)) if layout.own_times is None else 1
    room = BirthRoom(pool=len(scene.births.ghost), width=len(scene._widths.births), ages=ages)
    least = jnp.linspace(
        floored_log(pruning.start_probability), floored_log(_hardest(pruning).start_probability), _STEPS
    )
    pool, first, crowded = traced_births(model_steps(layout, fixed), fixed, pruning, room, least)
    overflow = too_long | crowded | _lacks_ages(scene, fixed, ages) | _lacks_echoes(scene, fixed)
    weighed = weighed_pool(steps, model, pool, first, pruning)
    spoilt = jnp.where(overflow, jnp.nan, 1.0)
    weights = {name: getattr(weighed, name) * spoilt for name in ("log_birth", "log_clutter", "log_lone")}
    return weighed._replace(widths=scene.widths, **weights), overflow


@public
def with_model(scene: Scene, model: Model) -> Scene:
    """The scene under other parameter values, pruned afresh for them and differentiable in them.

    The model must have the structure of the one that the scene was built with. One that needs far longer gaps or far
    more birth hypotheses than the scene has room for is refused, and under `jit` makes all weights NaN.
    """
    MODEL_KERNELS.admit(model)
    if is_traced(scene, model):
        weighed, overflow = _traced(in_force(scene), model)
    else:
        weighed, overflow = _on_host(*jax.device_get((scene, model)))
        weighed = as_jax(weighed) if isinstance(scene.row, jax.Array) else weighed
    if not isinstance(overflow, jax.core.Tracer) and overflow:
        raise InputError(
            "the scene has no room for the gaps, births or echoes that this model allows; make it with the lowest "
            "detection probability and the widest echoes that you will use, or with a larger capacity"
        )
    return weighed._replace(guide=scene.guide, companions=scene.companions, pruned=scene.pruned)
