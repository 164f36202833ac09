"""The M-step for new objects: how many there are, where they appear, and how they move at first."""

from dataclasses import replace

import numpy as np

from jtpmbm._base.gaussian.dense import dense_covariance, dense_mean
from jtpmbm._fitting.climbing import penalty
from jtpmbm._fitting.features import drawn
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.spots import find_spots, least_spread
from jtpmbm._fitting.values import component_keys, with_components
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._model.birth import GaussianBirth, has_named_state
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.matrices import birth_mixture
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale
from jtpmbm._posterior.waiting.timing import model_timing

_IMAGINED_BIRTHS = 0.3  # of each component
_FEWEST_BIRTHS = 4  # from which a spread is learned


def _probabilities(web: Web) -> np.ndarray:
    """Return the probability of each of the graph's birth hypotheses."""
    return np.asarray(web.newborn[web.graph.origins.head] * web.beliefs.born.share)


def _at_the_start(web: Web) -> np.ndarray:
    """Whether each of the graph's birth hypotheses is of the first scan of a group."""
    layout = web.scene.layout
    scan = web.scene.births.hypotheses.scan[web.graph.origins.hypothesis]
    return np.asarray((scan == layout.opening[scan]) & (layout.own_times is None))


def _has_plain_states(model: Model) -> bool:
    return has_named_state(model.motion) and model.sensor.position_rows() is None and not model._is_filtered


def _first_states(web: Web, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of the state at each birth hypothesis. A velocity is known from the first link."""
    graph = web.graph
    beliefs = web.beliefs
    layout = web.scene.layout
    axes = model.dimensions
    born = web.scene.births.hypotheses.at(graph.origins.hypothesis)
    first = np.flatnonzero(graph.join_head < graph.births)
    states = np.r_[beliefs.born.state, beliefs.messages.state]
    means = dense_mean(states)
    variances = np.diagonal(dense_covariance(states), axis1=1, axis2=2)
    owner = np.r_[: graph.births, graph.join_head[first]]
    known = np.r_[: graph.births, graph.births + graph.join_candidate[first]]
    weight = np.r_[beliefs.last[: graph.births] + 1e-300, beliefs.join[first]]

    def averaged(values: np.ndarray) -> np.ndarray:
        sums = [np.bincount(owner, weight * column[known]) for column in values.T[axes : model.state_size]]
        return (np.reshape(sums, (-1, graph.births)) / np.bincount(owner, weight)).T[graph.origins.head]

    velocity = averaged(means)
    position = means[graph.origins.head, :axes] + layout.origin
    if velocity.size:
        position -= velocity * (layout.time[layout.scan[born.detection]] - layout.time[born.scan])[:, None]
    spread = np.maximum(averaged(means**2 + variances) - velocity**2, 0)
    return np.c_[position, velocity], np.c_[variances[graph.origins.head, :axes], spread]


def improve_births(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model with the expected weights, and with the likeliest states of the Gaussian components given."""
    probability = _probabilities(web)
    components = []
    component = web.scene.births.hypotheses.component[web.graph.origins.hypothesis]
    counts = np.bincount(component, probability, len(model.components))
    exposures = model_timing(web.scene.layout, model).exposures(model)
    weights = (counts + _IMAGINED_BIRTHS) / exposures
    if given.open("birth") and given.open("initial"):
        # What is there at the start says nothing of later births, however well a place of birth would explain it.
        early = _at_the_start(web)
        later = slice(len(model.birth))
        later_counts = np.bincount(component, probability * ~early, len(counts))[later]
        weights[later] = (later_counts + _IMAGINED_BIRTHS) / max(exposures[0] - exposures[later.stop] * early.any(), 1)
        weights[later.stop] += probability @ (early & (component < later.stop)) / exposures[later.stop]
    learned = [isinstance(birth, GaussianBirth) and birth.covariance is None for birth in model.components]
    states = (
        _first_states(web, model) if any(learned) and _has_plain_states(model) and not given.open("birth") else None
    )
    for i, (key, birth) in enumerate(zip(component_keys(model), model.components, strict=True)):
        values = {"weight": weights[i]}
        if states and learned[i]:
            # One imagined object lies a standard deviation from the present centre.
            mean, variance = states
            mixture = birth_mixture(model)
            weight = probability * (component == i)
            before = mixture.mean[i, : model.state_size]
            names = model.motion.quantities
            free = np.repeat([given.free(f"{key}.{name}") for name in names], model.dimensions)
            centre = np.where(free, (weight @ mean + before) / (counts[i] + 1), before)
            square = np.diag(mixture.covariance[i])[: model.state_size]
            if counts[i] >= _FEWEST_BIRTHS:
                square = (weight @ ((mean - centre) ** 2 + variance) + square) / (counts[i] + 1)
            values |= dict(zip(names, centre.reshape(len(names), -1), strict=True))
            values |= dict(zip([f"{name}_std" for name in names], np.sqrt(square).reshape(len(names), -1), strict=True))
        components.append(given.set(birth, key, **values))
    return with_components(model, components)


def with_drift(model: Model, web: Web, given: Given) -> Model:
    """Return the model with a mean velocity of new objects, where one pays for itself."""
    if not (_has_plain_states(model) and "velocity" in model.motion.quantities) or given.speaks_of_velocity:
        return model
    weight = _probabilities(web)
    mean, variance = (values[:, model.dimensions :] for values in _first_states(web, model))
    count = weight.sum()
    drift = weight @ mean / (count + 1e-300)
    still = (weight @ (mean**2 + variance)).mean() / (count + 1e-300) + 1e-300
    apart = (weight @ ((mean - drift) ** 2 + variance) + still) / (count + 1)
    pays = count * np.log(still / apart.mean()) * len(drift) / 2 > 2 * penalty(len(drift), count)
    return with_components(model, [replace(birth, velocity=drift if pays else None) for birth in model.components])


def with_places(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model with a Gaussian component for each place where objects often appear, if no births were given."""
    if not (given.open("birth") and _has_plain_states(model)):
        return model
    new = (web.scene.births.hypotheses.component[web.graph.origins.hypothesis] < len(model.birth)) & ~_at_the_start(web)
    points = _first_states(web, model)[0][drawn(_probabilities(web) * new), : model.dimensions]
    spots = find_spots(points, region_volume(model.clutter), least_spread(web.scene.layout, model, scale))
    anywhere = model.birth[0]
    weight = sum(birth.weight for birth in model.birth)
    moving = {"velocity": anywhere.velocity, "velocity_std": anywhere.velocity_std}
    places = [GaussianBirth(weight * share, *place, **moving) for share, *place in zip(*spots, strict=True)]
    return replace(model, birth=(replace(anywhere, weight=weight * (1 - spots.share.sum())), *places))
