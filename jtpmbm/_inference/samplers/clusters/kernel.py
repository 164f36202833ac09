"""Any sampler, where objects have an extent: it moves the links between the clusters, and a regrouping follows."""

from typing import Any

import jax
import jax.numpy as jnp

from jtpmbm._base.arrays.types import Key
from jtpmbm._inference.samplers.clusters.regrouping import regroup
from jtpmbm._inference.samplers.kernel import Kernel, Round, RoundInfo, asleep_in
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.gathering import gathered
from jtpmbm._posterior.scene import Scene


def with_regrouping(
    kernel: Kernel, key: Key, scene: Scene, association: Association, round: Round, settings: Any
) -> tuple[Association, RoundInfo]:
    """Run the kernel and then one regrouping, whose counts follow those of the kernel's own moves."""
    links_key, clusters_key = jax.random.split(key)
    lead = association.lead
    assert lead is not None
    whole = gathered(scene, lead)
    linked, info = kernel(links_key, whole, association._replace(lead=None), round, settings)
    inverse_temperature = jnp.asarray(round.inverse_temperature, scene.log_lone.dtype)
    regrouped, *counts = regroup(
        clusters_key, scene, whole, linked._replace(lead=lead), inverse_temperature, asleep_in(scene, settings)
    )
    changed = jnp.sum(regrouped.lead != lead, dtype=jnp.int32)
    return regrouped, info._followed_by(*counts, changed)
