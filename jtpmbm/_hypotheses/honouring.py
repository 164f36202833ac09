"""Making a hypothesis keep to the corrections, and telling where probabilities do not."""

import numpy as np
from scipy.sparse import csr_array

from jtpmbm._arrays.types import Array
from jtpmbm._hypotheses.association import code_of, decode, modes_in, successors, with_options
from jtpmbm._hypotheses.divisions import option_of
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._hypotheses.lineage import daughters_of, parents_of
from jtpmbm._hypotheses.scene import Scene


def honouring(scene: Scene, code: Array) -> np.ndarray:
    """Return the hypothesis with the accepted links, and without what goes against any correction."""
    if (verdicts := scene.layout.verdicts) is None:
        return np.asarray(code)
    detection, (start, end) = np.arange(len(code)), verdicts.accepted

    def barred(following: Array) -> np.ndarray:
        claimed = verdicts.predecessor[following]
        return np.asarray(verdicts.rejects(detection, following) | ((claimed != NONE) & (claimed != detection)))

    undone = barred(successors(code))
    if scene.divisions is not None:
        undone |= np.any([barred(daughter) for daughter in daughters_of(scene, decode(scene, code)).T], 0)
    code = np.where(undone, NONE, code).astype(np.int32)
    lacking = start[parents_of(scene, decode(scene, code))[end] != start]
    code[lacking] = code_of(verdicts.successor[lacking], modes_in(code[lacking]))
    if scene.divisions is not None:
        mother, daughters = verdicts.divisions
        code[mother] = with_options(code[mother], option_of(scene.divisions.daughters, mother, daughters))
    return code


def broken_links(scene: Scene, links: csr_array) -> np.ndarray:
    """Return (link, 2) the rows of the accepted links that these probabilities do not hold to be sure."""
    if scene.layout.verdicts is None or not len((accepted := scene.layout.verdicts.accepted)[0]):
        return np.zeros((0, 2), int)
    return np.asarray(scene.row)[np.transpose(accepted)[links[accepted] < 0.99]]


def total_bonus(scene: Scene) -> float:
    """Return what the accepted links add to the log weight of every hypothesis that has them."""
    return 0.0 if scene.layout.verdicts is None else float(scene.layout.verdicts.bonus.sum())
