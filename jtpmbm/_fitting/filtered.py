"""The fit on the general path. The form of the model stays as it is given, and rounds of EM learn its values."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from jtpmbm._fitting.given import Given
from jtpmbm._fitting.guess import first_model
from jtpmbm._fitting.region import Space, in_use
from jtpmbm._fitting.rounds import Fitter
from jtpmbm._fitting.stretches import end_to_end
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale
from jtpmbm._model.sensors.nonlinear import NonlinearSensor

ROUNDS = 8
_STEP, _BEND = 3e-3, 3e-4  # of an object in a period, as shares of the region, where no position shows them


def _start(parts: Sequence[Detections], given: Given) -> tuple[Model, Scale, Space]:
    if issubclass(given.sensor, NonlinearSensor):
        said = given.values["clutter"].get("region")
        region = (
            given.sensor._reach(given.values["sensor"], end_to_end(parts)) if said is None else np.array(said, float)
        )
        width = float(np.diff(region).mean())
        scale = Scale(step=_STEP * width, bend=_BEND * width, share=0.6, period=parts[0].period)
        space = Space(region)
    else:
        space = in_use(parts)
        scale = space.scale_of(parts)
    return given.model or first_model(parts, given, space, scale), scale, space


def filtered_fit(
    parts: Sequence[Detections], given: Given, rounds: int | None, go_on: Callable[[], bool]
) -> tuple[Model, Scale, float]:
    """Return the model, the scale that it started from, and the number of links that it was learned from."""
    model, scale, space = _start(parts, given)
    fitter = Fitter(end_to_end(parts), given, scale, space, rounds or ROUNDS, go_on)
    state = fitter.afresh(model)
    # The last M-step needs no E-step after it.
    state = deque(fitter.rounds(state, lambda _, model: fitter.afresh(model), fitter.most_rounds - 1), 1)[0]
    return fitter.improved(state), scale, state.web.links
