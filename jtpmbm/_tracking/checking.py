"""A test of a model, with any sensor or motion of the user's, against the enumerated posterior of a tiny scene."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from jtpmbm._base.checks.errors import warn
from jtpmbm._inference.chains.progress import asking
from jtpmbm._inference.filters.online import MurtyFilter
from jtpmbm._io.reading.columns import Columns
from jtpmbm._io.reading.sources import TableLike
from jtpmbm._model.combinations import CHECK_MODEL, METHOD_REACH, traits_of
from jtpmbm._model.measuring import measure, sensors_link_ratios
from jtpmbm._model.model import Model
from jtpmbm._model.toml import ModelLike, read_model
from jtpmbm._posterior.enumeration import enumerated
from jtpmbm._posterior.layout import NONE, Layout
from jtpmbm._tracking.methods.online import murty
from jtpmbm._tracking.methods.table import configure, suited
from jtpmbm._tracking.reading import read_under

# A sampled probability may be off by so many of its standard errors, and by this much more, since those are rough.
_ERRORS, _SLACK = 5, 0.01
_ROUNDING = 1e-5
_DEPENDENT = "must not depend on which others it is given"
_DOUBT = 0.05  # the least probability of a link, and of its absence, for which a wrong sampler would show


def _check_alone(layout: Layout, model: Model) -> None:
    """A sensor must say of each detection, and of each link, what it says of it among the others."""
    detection = np.arange(int(layout.detections))
    questions: dict[str, tuple[Callable[..., Any], tuple[np.ndarray, ...]]] = {
        "measure": (lambda at: measure(model, *layout.readings(at)), (detection,)),
        "log_link_ratio": (
            lambda *ends: sensors_link_ratios(model, *(layout.readings(at)[1] for at in ends)),
            np.triu_indices(len(detection), 1),
        ),
    }
    for name, (answer, subjects) in questions.items():
        for i in range(len(subjects[0])):
            among = answer(*subjects)
            alone = answer(*(subject[i : i + 1] for subject in subjects))
            pairs = zip(jax.tree.leaves(among), jax.tree.leaves(alone), strict=True)
            if not all(np.allclose(whole[i % len(whole)], single[0], _ROUNDING, 0) for whole, single in pairs):
                raise AssertionError(f"what the sensor's {name} says of one {_DEPENDENT}")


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
    model = read_model(model)
    method, settings, _ = configure("sweep", pruning="off", iterations=iterations, seed=seed)
    model = CHECK_MODEL.admit(model)
    recording = read_under(model, detections, columns)
    method, settings = suited(method, settings, model, len(recording.detections.row))
    problem = method.problem(recording, model, settings)
    following, log_weights = enumerated(problem.scene)
    _check_alone(problem.scene.layout, model)
    if METHOD_REACH["tpmbm-murty"].takes(*traits_of(model, problem.recording.detections)):
        filtered = logsumexp(murty(problem, MurtyFilter, len(following), 0.0, asking())[0].log_weights)
        if not abs(off := filtered - logsumexp(log_weights)) < _ROUNDING:
            raise AssertionError(
                f"the filter's log weight is {off:.3g} off that of enumeration; what a sensor says of one detection "
                f"or scan {_DEPENDENT}"
            )
    exact = np.zeros((following.shape[1],) * 2)
    state, start = np.nonzero(following != NONE)
    np.add.at(exact, (start, following[state, start]), softmax(log_weights)[state])
    if not (np.minimum(exact, 1 - exact) > _DOUBT).any():
        warn("no link is in doubt here, so the check says little of the sampler; choose detections that lie closer")
    findings = method.run(problem, asking())
    row = problem.scene.row
    sampled, error = (
        0 * exact if table is None else table.toarray() for table in (findings.links, findings.link_errors)
    )
    start, end = np.nonzero((exact != 0) | (sampled != 0))
    table = pd.DataFrame(
        {"from_row": row[start], "to_row": row[end], "exact": exact[start, end], "sampled": sampled[start, end]}
    )
    if not (right := abs(table["sampled"] - table["exact"]) <= _ERRORS * error[start, end] + _SLACK).all():
        raise AssertionError(f"the sampler's link probabilities are off those of enumeration:\n{table[~right]}")
    return table.sort_values(["from_row", "to_row"], ignore_index=True)
