"""The factors on a track that depend on its whole life, and not on any one link.

They are those of being a ghost, and of a cell's age and divisions. Heads and tails carry a `Life` for them, so a
further such factor needs no change outside this file.
"""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace, segment_logsumexp
from jtpmbm._base.arrays.sparse import segment_max, segment_sum
from jtpmbm._base.arrays.types import Array, Flags, Floats, Indices, Ints, Scalars
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


class Life(NamedTuple):
    """What those factors need of some consecutive detections of a track."""

    last: Indices
    log_faint: Scalars | None  # summed over them; only where ghosts have scores


def has_lives(scene: Scene) -> bool:
    return scene.steps.timing.ghosts is not None or scene.steps.kin is not None


def _log_faint(scene: Scene, detection: Indices) -> Scalars | None:
    ghosts = scene.steps.timing.ghosts
    return None if ghosts is None or ghosts.log_faint is None else ghosts.log_faint[detection]


def life_of(scene: Scene, detection: Indices) -> Life | None:
    """Return that of one detection, or None if the scene has no such factors."""
    return Life(detection, _log_faint(scene, detection)) if has_lives(scene) else None


def lives_of_groups(scene: Scene, detection: Ints, group: Ints, groups: int) -> Life | None:
    """Return the life of each group of these detections. NONE among them does not count."""
    if (each := life_of(scene, detection)) is None:
        return None
    last = segment_max(detection, group, groups)
    return Life(last, None if each.log_faint is None else segment_sum(cast(Floats, each.log_faint), group, groups))


def followed(early: Life | None, late: Life | None, exists: Flags = True) -> Life | None:
    """Return the life of both together, where the later one `exists`."""
    if early is None or late is None:
        return None
    xp = namespace(early, late, exists)
    last = xp.where(exists, late.last, early.last)
    if early.log_faint is None:
        return Life(last, None)
    return Life(last, early.log_faint + xp.where(exists, late.log_faint, 0.0))


def _log_undivided(scene: Scene, first: Indices, last: Indices, daughter: Flags, divides: Flags) -> Scalars:
    """The log probability of a cell not dividing between these detections, and then doing so if it `divides`."""
    age = scene.steps.timing.elapsed(first, last) / scene.layout.period
    return scene._divisions.rule._log_life(age, daughter, divides)


def log_kinship(scene: Scene, first: Indices, last: Indices, daughter: Flags, option: Indices) -> Scalars:
    """Return the log factor on a cell's track.

    A daughter's filter starts at her first detection as a new object's would. So a track keeps its Kalman likelihood,
    and a division only takes the place of one end and two births.
    """
    xp = namespace(scene.divisions, first, option)
    divides = option != NONE
    log_division = scene._divisions.log_weight[last, option] - scene.steps.timing.log_end(last)
    log_ends = xp.where(divides, log_division, 0.0) - xp.where(daughter, scene.log_birth[first], 0.0)
    return _log_undivided(scene, first, last, daughter, divides) + log_ends


def log_life(scene: Scene, birth: Indices | None, life: Life | None) -> Scalars:
    """Return the log factor on a whole track that has this birth hypothesis."""
    if birth is None or life is None:
        return 0.0
    timing = scene.steps.timing
    first = scene.births.hypotheses.detection[birth]
    log_factor: Scalars = 0.0
    if (ghosts := timing.ghosts) is not None:
        log_ghostly = ghosts.log_survival * timing.elapsed(first, life.last) + ghosts.log_end[life.last]
        if life.log_faint is not None:
            log_ghostly = log_ghostly + life.log_faint
        log_factor = namespace(log_ghostly, birth).where(scene.births.ghost[birth], log_ghostly, 0.0)
    if (kin := scene.steps.kin) is not None:
        log_factor = log_factor + log_kinship(scene, first, life.last, kin.daughter[first], kin.option[life.last])
    return log_factor


def log_born_and_lost(scene: Scene, birth: Ints) -> Floats:
    """Return the log weight of an object or a ghost that is born so, and has no second detection."""
    first = scene.births.hypotheses.detection[birth]
    log_born = scene.log_birth[first] + scene.births.log_probability[birth]
    return log_born + scene.steps.timing.log_end(first) + log_life(scene, birth, life_of(scene, first))


def log_seen_once(scene: Scene) -> Float[Array, " detection"]:
    """Return the sum of that over each detection's birth hypotheses."""
    size = len(scene.row)
    log_plain = scene.log_birth + scene.steps.timing.log_end(np.arange(size))
    if not has_lives(scene):
        return log_plain
    owner = scene.births.hypotheses.detection
    log_sum = segment_logsumexp(log_born_and_lost(scene, np.arange(len(owner))), owner, size)
    return namespace(log_sum).where(scene.row == NONE, log_plain, log_sum)


# The beliefs mix a head's pasts, and keep only whether it is a ghost's. For them the factor is spread over a track's
# first detection, its links and its end. That is exact for ghosts, and takes all cells to divide at one rate.


def log_first_share(scene: Scene, ghost: Flags, detection: Indices) -> Scalars:
    log_faint = _log_faint(scene, detection)
    return 0.0 if log_faint is None else ghost * log_faint


def log_link_share(scene: Scene, ghost: Flags, detection: Indices, following: Indices) -> Scalars:
    timing = scene.steps.timing
    log_factor = log_first_share(scene, ghost, following)
    if timing.ghosts is not None:
        log_factor = log_factor + ghost * timing.ghosts.log_survival * timing.elapsed(detection, following)
    if scene.divisions is not None:
        log_factor = log_factor + _log_undivided(scene, detection, following, False, False)
    return log_factor


def log_end_share(scene: Scene, ghost: Flags, detection: Indices) -> Scalars:
    ghosts = scene.steps.timing.ghosts
    return 0.0 if ghosts is None else ghost * ghosts.log_end[detection]
