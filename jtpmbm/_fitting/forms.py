"""The stages of a fit, each of which proposes another form of model and keeps it if it gains.

The fit starts from four modes of motion, whose rounds have converged. A part that is added, such as echoes, first takes
part in the rounds, and is dropped again if the model does as well without it. `STAGES` at the end gives their order.
"""

from collections.abc import Callable
from dataclasses import replace

from jtpmbm._fitting.births import with_drift, with_places
from jtpmbm._fitting.clutter import with_clutter_map
from jtpmbm._fitting.division import without_division
from jtpmbm._fitting.edge import first_edge
from jtpmbm._fitting.guess import first_echoes
from jtpmbm._fitting.motions import settled, without_mode
from jtpmbm._fitting.noise_forms import with_best_noises, with_separate_axes, with_shared_motion
from jtpmbm._fitting.rounds import FitState, Fitter
from jtpmbm._fitting.spots import least_spread
from jtpmbm._fitting.timing import OCCLUSION, USUAL_GHOST_SURVIVAL, events_of, timing_step
from jtpmbm._fitting.values import set_values
from jtpmbm._model.birth import Birth, GaussianBirth
from jtpmbm._model.edge import Edge
from jtpmbm._model.model import Model

_SMALL_PLACE = 4.0  # in least spreads; a larger place is a door, and no reflector
_FEWEST_FLICKERS = 10  # tracks, from which their lifetime can be told from that of objects
_SOONER = 3  # how many times sooner than objects they must end, which chance does not make of ten tracks
_TIMING_STEPS = 3  # in which the detection probability takes over the misses of an occlusion that is dropped


def _with_fewer_modes(fitter: Fitter, state: FitState) -> FitState:
    """Drop modes for as long as that gains evidence, first the one that the beliefs can best do without."""
    while state.model.mode and fitter.given.may_add_modes and fitter.go_on():
        model = settled(without_mode(state.model, int(state.losses().argmin())))
        state, modes = fitter.better(state, fitter.reformed(state, model), "one mode less"), len(state.model.mode)
        if len(state.model.mode) == modes:
            break
    return state


def _without_idle_occlusion(fitter: Fitter, state: FitState) -> FitState:
    if state.model.sensor.occlusion_probability is None or not fitter.given.open("sensor", *OCCLUSION):
        return state
    plain = set_values(state.model, {f"sensor.{name}": None for name in OCCLUSION})
    events = events_of(state.web)
    for _ in range(_TIMING_STEPS):
        plain = timing_step(plain, events, fitter.given)
    return fitter.better(state, fitter.believed(state, plain), "no occlusion")


def _with_occlusion(fitter: Fitter, state: FitState) -> FitState:
    given = fitter.given
    can_hide = OCCLUSION.keys() <= set(given.sensor._keys()) and fitter.detections.stamp is None
    if not (can_hide and given.may_add("sensor", "detection_probability", *OCCLUSION)):
        return state
    model = set_values(state.model, {f"sensor.{name}": value for name, value in OCCLUSION.items()})
    # Offers come from the beliefs before, so those must first be under the model that allows long gaps.
    return fitter.believed(fitter.believed(state, model), model, offers=True)


def _without_idle_echoes(fitter: Fitter, state: FitState) -> FitState:
    if state.model.clutter.echo_rate is None or not fitter.given.open("clutter", *first_echoes(fitter.scale)):
        return state
    plain = set_values(state.model, {f"clutter.{name}": None for name in first_echoes(fitter.scale)})
    return fitter.better(state, fitter.believed(state, plain), "no echoes")


def _with_echoes(fitter: Fitter, state: FitState) -> FitState:
    if not (fitter.given.may_add_echoes and fitter.given.open("clutter", *first_echoes(fitter.scale))):
        return state
    model = replace(state.model, clutter=replace(state.model.clutter, **first_echoes(fitter.scale)))
    return fitter.believed(state, model)


def _with_clutter_map(fitter: Fitter, state: FitState) -> FitState:
    model = with_clutter_map(state.model, state.web, fitter.given, fitter.scale, fitter.space.region)
    return fitter.believed(state, with_drift(model, state.web, fitter.given))


def _with_places(fitter: Fitter, state: FitState) -> FitState:
    model = with_places(state.model, state.web, fitter.given, fitter.scale)
    if len(model.birth) == len(state.model.birth):
        return state
    winner = fitter.better(state, fitter.believed(state, model), "places")
    return winner if len(winner.model.birth) == len(state.model.birth) else fitter.converged(winner)


def _may_add_ghosts(fitter: Fitter, model: Model) -> bool:
    """Sensors that disagree a little break real objects into short tracks, so several sensors get no ghosts."""
    given = fitter.given
    unsaid = given.open("clutter", "rate") and given.open("motion", "survival_probability") and given.open("ghost")
    return given.may_add("birth") and unsaid and not (model.source or model._cell_parts)


def _with_ghost(model: Model, births: tuple[Birth, ...], ghost: Birth) -> Model:
    survival = model.clutter.ghost_survival_probability or min(USUAL_GHOST_SURVIVAL, model.motion.survival_probability)
    clutter = replace(model.clutter, ghost_survival_probability=survival)
    return replace(model, birth=births, ghost=(*model.ghost, ghost), clutter=clutter)


def _with_roaming_ghosts(fitter: Fitter, state: FitState) -> FitState:
    """A short life alone does not make a ghost, since many real objects have one. There must be a second sign."""
    model = state.model
    errs_in_runs = model.clutter.echo_rate is not None or model.sensor.lasting_error() is not None
    if not (
        _may_add_ghosts(fitter, model) and (errs_in_runs or any(feature._marks_ghosts for feature in model.feature))
    ):
        return state
    half = replace(model.birth[0], weight=model.birth[0].weight / 2)
    return fitter.better(state, fitter.reformed(state, _with_ghost(model, (half, *model.birth[1:]), half)), "ghosts")


def _with_flickering_places(fitter: Fitter, state: FitState) -> FitState:
    """A small place where many tracks begin may be a reflector, if they end sooner than the others."""
    small = _SMALL_PLACE * least_spread(state.web.scene.layout, state.model, fitter.scale)
    for i in reversed(range(1, len(state.model.birth)) if _may_add_ghosts(fitter, state.model) else ()):
        model = state.model
        place = state.model.birth[i]
        births = place.weight * state.web.scene.steps.timing.exposures(model)[i]
        if isinstance(place, GaussianBirth) and (place.position_std < small).all() and births >= _FEWEST_FLICKERS:
            rival = _with_ghost(model, model.birth[:i] + model.birth[i + 1 :], place)
            winner = fitter.better(state, fitter.reformed(state, rival), "a flickering place")
            if len(winner.model.ghost) == len(model.ghost):
                continue
            winner = fitter.converged(winner)  # a rival wins as soon as it leads, before its lifetimes have settled
            ending = 1 - (winner.model.clutter.ghost_survival_probability or 0.0)
            state = winner if ending > _SOONER * (1 - winner.model.motion.survival_probability) else state
    return state


def _with_edge(fitter: Fitter, state: FitState) -> FitState:
    """A cell that appears in the midst of the field is most likely a daughter, and one at its edge is not."""
    given = fitter.given
    model = state.model
    if not (given.divide and given.open("birth") and model.edge is None):
        return state
    return fitter.believed(state, replace(model, edge=Edge(**first_edge(fitter.scale))))


def _without_idle_edge(fitter: Fitter, state: FitState) -> FitState:
    if state.model.edge is None or "edge" in fitter.given.cell_parts:
        return state
    plain = replace(state.model, edge=None)
    for _ in range(_TIMING_STEPS):
        plain = timing_step(plain, events_of(state.web), fitter.given)
    return fitter.better(state, fitter.believed(state, plain), "no edge")


def _without_idle_division(fitter: Fitter, state: FitState) -> FitState:
    """A division has one link more than a birth beside a track, which is no reason to hold it back."""
    if state.model.division is None or not fitter.given.open("division"):
        return state
    plain = without_division(state.model)
    return fitter.better(state, fitter.believed(state, plain, offers=True), "no division", by="evidence")


STAGES: tuple[Callable[[Fitter, FitState], FitState], ...] = (
    with_separate_axes,
    with_shared_motion,
    _with_edge,
    _with_echoes,
    _with_clutter_map,
    Fitter.converged,
    _without_idle_echoes,
    _with_fewer_modes,
    with_best_noises,
    _with_occlusion,
    Fitter.converged,
    _without_idle_occlusion,
    _without_idle_edge,
    _with_clutter_map,
    _with_roaming_ghosts,
    _with_places,
    _with_flickering_places,
    Fitter.converged,
    _without_idle_division,
)
