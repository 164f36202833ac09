"""Learning that objects give several detections in a scan: the first sign of it, a first guess, and the M-step."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product, starmap
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jtpmbm._base.arrays.types import Array
from jtpmbm._fitting.climbing import Likelihoods, Prior, climbed, size_prior
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.values import set_values, value_of
from jtpmbm._inference.beliefs.clustering import possible_clusters
from jtpmbm._inference.beliefs.growing import COARSE, Web
from jtpmbm._inference.beliefs.nesting import chosen_nodes, nesting
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.detections import Detections
from jtpmbm._model.extent import SOURCE_KEYS, Extent, products
from jtpmbm._model.measuring import each_source, extent_values
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale
from jtpmbm._posterior.dendrogram import Dendrogram
from jtpmbm._posterior.layout import NONE, Layout, lay_out
from jtpmbm._posterior.steps import Steps, model_steps

FIRST_SHARE = 0.3  # of the extent's variance, in the error of a centre
_NEIGHBOURS = 6
# The grid on which a sign is looked for. A regular cluster needs its size to within a tenth.
_SCALES, _REGULARITIES = 32, (1.0, 16.0)
_SHARES = np.array([0.004, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8])  # of the detections, that are further ones
_IMAGINED = 0.1  # further detections, of one more object and one more false detection
_SHARPEST = 1e-3  # extent, as a share of a usual step. Exact repeats would draw it to zero.
_REGULARITY = Prior(centre=0.0, spread=2.0, low=0.0, high=np.log(400))
_FIRST_RATE = 1.0  # at least
_PLAIN_ROUNDS, _NEW_DENDROGRAM, _DENSITY_STEPS = 8, 4, 3
# At 1 the likelihood has no slope in it. Pairs say nothing of it, and only follow the prior.
_FIRST_ELONGATION, _ELONGATION = 1.5, Prior(centre=0.0, spread=1.0, low=np.log(1.1), high=np.log(8))
_FAINTEST = 1e-3  # probability of a cluster that takes part in the M-step


class Sign(NamedTuple):
    """The extent that one sensor's detections suggest."""

    gain: float  # a rough one, in log likelihood
    rate: float = 0.0
    std: float = 1.0
    regularity: float = 1.0


def _sources(layout: Layout) -> np.ndarray:
    return np.broadcast_to(layout.columns.get("sensor", 0), layout.row.shape).astype(int)


def _sign(web: Web, model: Model, members: np.ndarray, least_std: float) -> Sign:
    """Return the sign of an extent in these detections.

    Each is either explained as the beliefs have it, or lies around another one of its scan.
    """
    steps = web.scene.steps
    axes = model.dimensions
    position = steps.layout.position[members]
    scan = steps.layout.scan[members]
    reach = np.linalg.norm(np.ptp(position, axis=0)) + least_std
    points = np.c_[position, 4 * reach * scan]
    distance, near = KDTree(points).query(points, range(2, _NEIGHBOURS + 2), distance_upper_bound=2 * reach)
    if not (found := np.isfinite(distance)).any():
        return Sign(-np.inf, std=least_std)
    detection = np.nonzero(found)[0]
    scatter = products(position[near[found]] - position[detection]) / 2
    # What explains a detection now is one of several things that could have, and chance is another.
    log_chance = np.log(np.bincount(scan)[scan] / region_volume(model.clutter))
    log_odds = steps.log_likeness(members[near[found]], members[detection])
    log_arrival = web.beliefs.log_arrival[members] - steps.layout.log_within_scan
    log_odds -= np.logaddexp(log_arrival, log_chance)[detection]

    def under(std: float, regularity: float) -> Sign:
        log_spread = Extent(rate=0.0, std=std, regularity=regularity)._log_spread(np.array(2.0), scatter)
        odds = np.bincount(detection, np.exp(np.minimum(log_spread + log_odds, 100)), len(members))
        gain = np.log1p(_SHARES[:, None] * odds).sum(1) - _SHARES * len(members)
        share = _SHARES[gain.argmax()]
        return Sign(float(gain.max()), float(share / (1 - share)), float(std), regularity)

    low, high = np.maximum(np.quantile(distance[found[:, 0], 0], [0.002, 0.9]) / np.sqrt(2 * axes), least_std)
    return max(starmap(under, product(np.geomspace(low, high, _SCALES), _REGULARITIES)))


def signs_of_extent(web: Web, model: Model, step: float) -> list[Sign]:
    """Return one for each sensor, from the beliefs under a model without an extent."""
    layout = web.scene.layout
    least = _SHARPEST * step
    members = (np.flatnonzero(layout.single & (_sources(layout) == i)) for i in range(len(model.source) or 1))
    return [
        _sign(web, seen_by_one, rows, least) if len(rows) else Sign(-np.inf, std=least)
        for seen_by_one, rows in zip(each_source(model), members, strict=True)
    ]


def without_extent(given: Given) -> Given:
    """Return what was given, as if nothing had been said of an extent."""
    sources = [
        {key: value for key, value in table.items() if key not in SOURCE_KEYS} for table in given.values["source"]
    ]
    return replace(given, values=given.values | {"extent": {}, "source": sources})


def with_first_extent(given: Given, signs: list[Sign], axes: int) -> Given:
    """Add a start for each value of the extent that was not given.

    Only sensors with a sign get an extent, if any has one.
    """

    def table(sign: Sign) -> dict[str, Any]:
        rate = max(sign.rate, _FIRST_RATE)
        shape = {"std": [sign.std] * axes, "regularity": sign.regularity} | (
            {"elongation": _FIRST_ELONGATION} if axes > 1 else {}
        )
        return {
            "rate": rate,
            **shape,
            "centre_share": FIRST_SHARE,
            "single_share": FIRST_SHARE,
            "clutter_rate": rate / 10,
        }

    said = given.values["extent"]
    best = max(signs)
    sources = []
    for source_table, sign in zip(given.values["source"], signs, strict=False):
        start = (
            table(sign)
            if sign.gain > 0 or best.gain <= 0
            else dict.fromkeys(("rate", "single_share", "clutter_rate"), 0.0)
        )
        sources.append({f"extent_{name}": value for name, value in start.items() if name not in said} | source_table)
    return replace(given, values=given.values | {"extent": table(best) | said, "source": sources})


class _Unlinked(NamedTuple):
    """Beliefs about the clusters alone, as if true and false ones were each spread evenly over the region."""

    steps: Steps
    of_objects: np.ndarray
    clutter: np.ndarray


def _unlinked(detections: Detections, model: Model, dendrogram: Dendrogram) -> _Unlinked:
    steps = model_steps(lay_out(detections, model, COARSE, compact=True, dendrogram=dendrogram), model)
    layout = steps.layout
    extents = steps._extents
    whose = _sources(steps.layout)
    room = np.asarray(steps.timing.looks(model)) * [region_volume(view.clutter) for view in each_source(model)]
    chances = np.array([layout.single] * 2) / 2
    for _ in range(_DENSITY_STEPS):
        density = [(np.bincount(whose, chance, len(room)) + 1) / np.maximum(room, 1e-300) for chance in chances]
        log_weight = np.log(density)[:, whose] + steps.timing.log_per_look + [extents.log_object, extents.log_false]
        log_active = np.logaddexp(*log_weight)
        chances = np.exp(log_weight - np.logaddexp(log_active, nesting(dendrogram, log_active).log_inactive))
        chances[:, NONE] = 0
    return _Unlinked(steps, *chances)


def with_plain_clusters(detections: Detections, model: Model, given: Given, step: float) -> Model:
    """Return the model with the extent that the scans show one by one, before anything is linked.

    The first sign may be of parts of objects. From that, or from a low rate, several tracks would grow along each.
    """
    for round in range(_PLAIN_ROUNDS):
        if round % _NEW_DENDROGRAM == 0:
            dendrogram = possible_clusters(detections, model)
        model = extent_step(model, *_unlinked(detections, model, dendrogram), given, step)
    rates = (key for key in keys_of(model, "rate") if given.free(key) and value_of(model, key))
    return set_values(model, {key: max(value_of(model, key), _FIRST_RATE) for key in rates})


def with_extent_of(other: Model, model: Model) -> Model:
    """Return the model with the other one's extent, for all of its sensors."""
    keys = (f"source[{i}].{key}" for i in range(len(model.source)) for key in SOURCE_KEYS)
    return set_values(replace(model, extent=other.extent), {key: value_of(other, key) for key in keys})


def centres(detections: Detections, model: Model) -> Detections:
    """Return one detection for each cluster that the scans show one by one, at its centre."""
    dendrogram = possible_clusters(detections, model)
    steps, of_objects, clutter = _unlinked(detections, model, dendrogram)
    node = np.unique(chosen_nodes(dendrogram, of_objects + clutter))[:-1]
    position, scan, row = (
        np.asarray(column[node]) for column in (dendrogram.centre, steps.layout.scan, steps.layout.row)
    )
    stamp = None if detections.stamp is None else np.asarray(steps.layout.time_of(node))
    return replace(detections, position=position, scan=scan, row=row, stamp=stamp)


def _key(model: Model, source: int, name: str) -> str:
    """Return the key from which this sensor has a value of its extent."""
    source_key = f"source[{source}].extent_{name}"
    return source_key if model.source and value_of(model, source_key) is not None else f"extent.{name}"


def keys_of(model: Model, name: str) -> list[str]:
    """Return the keys that give this value to any sensor with an extent."""
    extents = enumerate(view.extent for view in each_source(model))
    return list(
        dict.fromkeys(_key(model, i, name) for i, extent in extents if extent and (extent.rate or extent.clutter_rate))
    )


def extent_step(model: Model, steps: Steps, of_objects: Array, clutter: Array, given: Given, step: float) -> Model:
    """Return the model with the expected rates, and after one step toward the likeliest spread. A rate of zero stays.

    The two arrays have the probability of each node being such a cluster, and `step` is the size of a usual one.
    """
    layout = steps.layout
    count = steps._extents.clusters.size
    scatter = steps._extents.clusters.scatter
    active = of_objects + clutter
    whose = _sources(layout)
    rates = {}
    for name, chance in (("rate", of_objects), ("clutter_rate", clutter)):
        keys = np.array([_key(model, i, name) for i in range(len(model.source) or 1)])
        for key in (key for key in keys_of(model, name) if given.free(key) and value_of(model, key)):
            weight = chance * (keys == key)[whose]
            rates[key] = (weight @ (count - 1) + _IMAGINED) / (weight.sum() + 1)
    nodes = np.flatnonzero((count > 1) & (active > _FAINTEST))
    columns = layout.readings(nodes)[1]

    def likelihoods(models: Sequence[Model]) -> Likelihoods:
        rows = np.array([extent_values(nudged, columns)._log_spread(count[nodes], scatter[nodes]) for nudged in models])
        return Likelihoods(rows @ active[nodes], rows * np.sqrt(active[nodes]))

    priors = dict.fromkeys(keys_of(model, "std"), size_prior(None, 1.0, _SHARPEST * step))
    priors |= dict.fromkeys(keys_of(model, "regularity"), _REGULARITY)
    priors |= dict.fromkeys(keys_of(model, "elongation"), _ELONGATION)
    free = {key: prior for key, prior in priors.items() if given.free(key)}
    return set_values(climbed(model, free, likelihoods).model, rates)


def improve_extent(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    if model.extent is None:
        return model
    return extent_step(model, web.scene.steps, web.of_objects, web.beliefs.clutter, given, scale.step)
