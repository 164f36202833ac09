"""Hypotheses in which an object has several detections in a scan.

Such a hypothesis gives each further detection its lead, and links the leads. Given the leads, the scene is an ordinary
one: `gathered` makes it, and every kernel, weight and smoother takes it as it takes any other.
"""

import numpy as np
from jaxtyping import Int

from jtpmbm._base.arrays.numerics import namespace, total
from jtpmbm._base.arrays.types import Array
from jtpmbm._base.gaussian.messages import pack
from jtpmbm._posterior.association import options_in, owners, successors
from jtpmbm._posterior.births import located
from jtpmbm._posterior.building import weighed_births
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.neighbours import NEIGHBOURS
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.waiting.timing import Timing


def _nearest_leads(nearest: Int[Array, "detection neighbour"], owner: Array) -> Int[Array, "detection neighbour"]:
    """Return each neighbour's lead in its place, and none twice."""
    xp = namespace(nearest, owner)
    lead = xp.where(nearest == NONE, NONE, owner[nearest])
    repeats = total((lead[:, :, None] == lead[:, None, :]) * np.tri(NEIGHBOURS, k=-1, dtype=np.int32))
    return xp.where(repeats > 0, NONE, lead)


def _judging_clusters(timing: Timing, owner: Int[Array, " detection"]) -> Timing:
    """Return the timing with the corrections moved to the leads."""
    if (single := timing.layout.verdicts) is None:
        return timing
    verdicts = single.between_leads(owner)
    ghosts = timing.ghosts
    if ghosts is not None and ghosts.log_faint is not None:
        moved = single.bonus - verdicts.bonus + verdicts.claims.log_unreal - single.claims.log_unreal
        ghosts = ghosts._replace(log_faint=ghosts.log_faint + moved)
    return timing._replace(layout=timing.layout._replace(verdicts=verdicts), ghosts=ghosts)


@np.errstate(all="ignore")
def gathered(scene: Scene, lead: Int[Array, " detection"]) -> Scene:
    """Return the scene in which each lead stands for its cluster, and further detections can only stand alone."""
    xp = namespace(scene, lead)
    births = scene.births
    owner = owners(lead)
    further = lead != NONE
    steps = scene.steps.with_clusters(owner, xp.arange(len(lead)), further)
    steps = steps._replace(timing=_judging_clusters(steps.timing, owner))
    assert scene.priors is not None and births.log_prior is not None
    state, log_density = located(steps, scene.priors, births.hypotheses)
    log_clutter = scene._log_unclaimed_clutter + steps._extents.log_false - scene.steps._extents.log_false
    log_weight = log_density + births.log_prior
    births = births._replace(state=pack(state))
    weighed = weighed_births(steps, births, log_weight, xp.where(further, 0.0, log_clutter))
    index = steps.layout.neighbours
    layout = steps.layout._replace(neighbours=index._replace(nearest=_nearest_leads(index.nearest, owner)))
    kept = {name: getattr(scene, name) for name in ("widths", "guide", "choices", "priors", "companions")}
    return weighed._replace(**kept)._on_layout(layout)


def in_row_order(code: Int[Array, " detection"], row: Array) -> np.ndarray:
    """Return each detection's successor, where those of one cluster follow each other in the order of their rows."""
    owner = owners(options_in(code))
    following = successors(code)
    order = np.lexsort((row, owner))
    begins = np.diff(owner[order], prepend=NONE) != 0
    first = np.full(len(code), NONE)
    ends = np.roll(begins, -1)
    first[owner[order[begins]]] = order[begins]
    chain = np.empty_like(following)
    chain[order] = np.where(ends, np.where(following == NONE, NONE, first[following])[owner[order]], np.roll(order, -1))
    return chain
