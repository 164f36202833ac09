"""A test of a model, with any sensor or motion of the user's, against the enumerated posterior of a tiny scene."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from jtpmbm._chains.progress import asking
from jtpmbm._files.columns import Columns
from jtpmbm._files.recording import read_under
from jtpmbm._files.sources import TableLike
from jtpmbm._files.toml import ModelLike, read_model
from jtpmbm._filters.online import MurtyFilter
from jtpmbm._hypotheses.enumeration import enumerated
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._methods.online import murty
from jtpmbm._methods.problem import beyond_a_filter
from jtpmbm._methods.table import configure

# A sampled probability may be off by so many of its standard errors, and by this much more, since those are rough.
_ERRORS, _SLACK = 5, 0.01
_ROUNDING = 1e-5


def check_model(
    detections: TableLike, model: ModelLike, *, columns: Columns = None, iterations: int = 10_000, seed: int = 0
) -> pd.DataFrame:
    """Raise an AssertionError unless the filter and the sampler agree with enumeration under this model.

    The filter of Propositions 1 and 2 weighs the hypotheses by another route, and shows the sensor one scan at a time.
    It is left out for a model with modes, several sensors or a time for each detection.

    Args:
        detections: at most 9, and close enough together for some links to be in doubt.
        iterations: sweeps for each of 4 chains.

    Returns:
        `from_row`, `to_row`, and the `exact` and the `sampled` probability of that link.
    """
    model, (method, settings, _) = (
        read_model(model),
        configure("sweep", pruning="off", iterations=iterations, seed=seed),
    )
    problem = method.problem(read_under(model, detections, columns), model, settings)
    following, log_weights = enumerated(problem.scene)
    if not (model.mode or beyond_a_filter(problem.recording.detections, model)):
        filtered = logsumexp(murty(problem, MurtyFilter, len(following), 0.0, asking())[0].log_weights)
        if not abs(off := filtered - logsumexp(log_weights)) < _ROUNDING:
            raise AssertionError(
                f"the filter's log weight is {off:.3g} off that of enumeration; what a sensor says of one detection "
                "or scan must not depend on which others it is given"
            )
    exact, (state, start) = np.zeros((following.shape[1],) * 2), np.nonzero(following != NONE)
    np.add.at(exact, (start, following[state, start]), softmax(log_weights)[state])
    found, (start, end), row = method.run(problem, asking()), np.nonzero(exact), problem.scene.row
    sampled, error = (0.0 if each is None else each.toarray()[start, end] for each in (found.links, found.link_errors))
    table = pd.DataFrame({"from_row": row[start], "to_row": row[end], "exact": exact[start, end], "sampled": sampled})
    if (wrong := abs(table["sampled"] - table["exact"]) > _ERRORS * error + _SLACK).any():
        raise AssertionError(f"the sampler's link probabilities are off those of enumeration:\n{table[wrong]}")
    return table.sort_values(["from_row", "to_row"], ignore_index=True)
