"""Choosing divisions by their probabilities, and keeping the links apart from them."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.special import expit

from jtpmbm._base.arrays.types import Array
from jtpmbm._posterior.honouring import claimed
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene


def likeliest_options(scene: Scene, probability: Array, rng: np.random.Generator | None = None) -> np.ndarray:
    """Return each detection's option, or NONE: those that are more likely than not or, with `rng`, a rough draw.

    A cell that is known to divide chooses first, and takes its likeliest option however unlikely that is.
    """
    daughters = scene._divisions.daughters
    known = claimed(scene).dividing
    least = 0.5 if rng is None else expit(rng.logistic(size=probability.shape))
    mother, option = np.nonzero(probability > np.where(known[:, None], 0, least))
    options = np.full(len(probability), NONE, np.int32)
    taken = set[int]()
    for i in np.argsort(-probability[mother, option] - known[mother], kind="stable"):
        pair = daughters[mother[i], option[i]].tolist()
        if options[mother[i]] == NONE and taken.isdisjoint(pair):
            options[mother[i]] = option[i]
            taken.update(pair)
    return options


def links_beside(links: csr_array, daughters: Array, options: np.ndarray) -> csr_array:
    """Return the links that neither leave one of these mothers nor reach one of their daughters."""
    entries = links.tocoo()
    mother = np.flatnonzero(options != NONE)
    kept = (options[entries.row] == NONE) & ~np.isin(entries.col, daughters[mother, options[mother]])
    return coo_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=links.shape).tocsr()
