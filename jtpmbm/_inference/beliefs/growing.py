"""Belief propagation on the host, where the graph drops hopeless links and gains promising ones as it goes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from jtpmbm._base.arrays.sparse import take_rows
from jtpmbm._base.arrays.types import Resized
from jtpmbm._base.checks.notes import noting
from jtpmbm._inference.beliefs.beam import along_tracks, searched_links
from jtpmbm._inference.beliefs.factors import born
from jtpmbm._inference.beliefs.graph import Candidates, Graph, complete_graph, distinct, graph_of, origins_of
from jtpmbm._inference.beliefs.offers import offers
from jtpmbm._inference.beliefs.propagation import Beliefs, Messages, beliefs_on, propagated
from jtpmbm._model.birth import UniformBirth, birth_moments
from jtpmbm._model.matrices import can_be_uniform
from jtpmbm._model.model import Model
from jtpmbm._posterior.building import scene_on
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.scene import Scene

HOPELESS = 1e-4  # the probability below which a candidate is dropped
# The least probability of an offer. Before any link is known, nearly everything would pass the second.
FIRST_OFFER, LATER_OFFER = 1e-2, 1e-3
# A search needs no unlikely birth hypotheses, and is much faster without them.
COARSE = Pruning(gate_probability=0.999, undetected_weight=1e-3, start_probability=0.03, end_probability=1e-4)
SEARCH_BIRTHS = 0.05  # of the detections
# For each round, the least probability of what it offers. The last rounds offer nothing, so that the messages settle.
OFFERS = FIRST_OFFER, None, LATER_OFFER, None, LATER_OFFER, None, LATER_OFFER, None, None
SEARCH_ROUNDS, ROUNDS = 4, len(OFFERS)  # with the ready births, which is long enough to form pieces; and in all
_CROWDED = 0.25  # in nats for each link, as if each had a rival with 7%. From there on the beliefs are often wrong.
_TINY = 16  # detections, of which all links can be weighed


class Web(NamedTuple):
    """A scene, the links that are weighed in it, and the beliefs about them."""

    scene: Scene
    graph: Graph
    beliefs: Beliefs
    searched: np.ndarray | None = None  # on the general path, the `next` array of the tracks that they started from

    @property
    def divisions(self) -> np.ndarray:
        """The probabilities of the divisions, as (detection, option).

        Where objects do not divide, there are no options.
        """
        return np.asarray(
            self.beliefs.divided.probability if self.beliefs.divided else np.zeros((len(self.scene.row), 0))
        )

    @property
    def newborn(self) -> np.ndarray:
        """For each origin, the probability that a new object is born so. A daughter is none."""
        share = self.beliefs.divided.newborn if self.beliefs.divided else 1.0
        return np.asarray(self.beliefs.head[: self.graph.births] * share)

    @property
    def links_to_daughters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start, the end and the probability of both links of each division that is not hopeless."""
        mother, option = np.nonzero(self.divisions > HOPELESS)
        daughters = self.scene.divisions.daughters[mother, option].ravel() if self.scene.divisions else mother
        return mother.repeat(2), np.asarray(daughters), self.divisions[mother, option].repeat(2)

    @property
    def all_links(self) -> tuple[np.ndarray, ...]:
        """The start, the end and the probability of each candidate, and then of each link to a daughter."""
        of_candidates = *self.graph.candidates[:2], self.beliefs.candidate
        return tuple(map(np.concatenate, zip(of_candidates, self.links_to_daughters, strict=True)))

    @property
    def of_objects(self) -> np.ndarray:
        """For each detection, the probability that it is an object's or a ghost's."""
        return np.bincount(self.graph.heads.detection, self.beliefs.head, len(self.scene.row))

    @property
    def activity(self) -> np.ndarray:
        """For each node of a dendrogram, the probability that it is a cluster. Without one, all detections have 1."""
        return (
            np.ones(len(self.scene.row))
            if self.scene.layout.dendrogram is None
            else self.of_objects + self.beliefs.clutter
        )

    @property
    def further(self) -> float:
        """The expected number of the objects' and ghosts' further detections."""
        extents = self.scene.steps.extents
        return 0.0 if extents is None else float(self.of_objects @ (extents.clusters.size - 1))

    @property
    def links(self) -> float:
        """The expected number of links, those to daughters and within objects' clusters included."""
        return float(self.beliefs.candidate.sum() + 2 * self.divisions.sum() + self.further)

    @property
    def doubt(self) -> float:
        """The entropy of the detections' successors, as a share of that in a crowded scene with as many links."""
        chance = self.beliefs.candidate
        any_link = np.bincount(self.graph.candidates.start, chance, len(self.divisions)) + self.divisions.sum(1)
        outcomes = np.bincount(self.graph.link, chance), self.divisions, 1 - any_link
        return doubt_of(outcomes, self.links)


def doubt_of(outcomes: Sequence[np.ndarray], links: float) -> float:
    """Return the entropy of outcomes with these probabilities, as a share of a crowded scene's with so many links."""
    return float(sum(entr(np.maximum(chances, 0)).sum() for chances in outcomes) / (_CROWDED * max(links, 1)))


def web_of(scene: Scene, candidates: Candidates, messages: Messages, before: Web | None = None) -> Web:
    """Return the beliefs after one round on these candidates. What the web `before` shares of its births is reused."""
    alike = before is not None and before.scene.births.hypotheses is scene.births.hypotheses
    origins = before.graph.origins if before and alike else origins_of(scene)
    births = before.beliefs.born if before and before.scene is scene else born(scene, origins)
    graph = graph_of(scene, origins, candidates)
    return Web(scene, graph, propagated(scene, graph, births, messages))


def unlinked(scene: Scene) -> Web:
    """Return the web in which every detection stands alone."""
    nothing = np.zeros(0, int)
    state = np.zeros((0, *scene.births.state.shape[1:]))
    return web_of(
        scene, Candidates(nothing, nothing, nothing, nothing == 1), Messages(0.0 * nothing, 0.0 * nothing, state)
    )


def selected(candidates: Candidates, messages: Messages, index: np.ndarray) -> Resized[tuple[Candidates, Messages]]:
    return candidates.at(index), Messages(
        messages.forward[index], messages.backward[index], take_rows(messages.state, index)
    )


def survivors(web: Web, least_offer: float | None = None) -> Resized[tuple[Candidates, Messages]]:
    """Return the candidates that are not hopeless, and new ones that may reach the probability `least_offer`."""
    candidates, messages = selected(
        web.graph.candidates, web.beliefs.messages, np.flatnonzero(web.beliefs.candidate > HOPELESS)
    )
    if least_offer is None or not web.scene.detections:
        return candidates, messages
    offered = offers(web.scene, web.graph, web.beliefs, least_offer)
    candidates = Candidates(*map(np.concatenate, zip(candidates, *(new for new, _ in offered), strict=True)))
    silent = np.zeros(len(candidates.start) - len(messages.forward))
    state = np.concatenate([messages.state, *(state for _, state in offered)])
    messages = Messages(np.r_[messages.forward, silent], np.r_[messages.backward, silent], state)
    return selected(candidates, messages, distinct(web.scene, candidates))


def _birth_anywhere(model: Model, weight: float) -> UniformBirth:
    """A uniform component whose states cover those of all of the model's own."""
    weights = np.array([birth.weight for birth in model.components]) + 1e-300
    moments = (birth_moments(birth, model.motion, model.dimensions) for birth in model.components)
    means, covariances = map(np.array, zip(*moments, strict=True))
    mean = np.average(means, 0, weights)
    covariance = np.average(covariances + (means - mean)[:, :, None] * (means - mean)[:, None], 0, weights)
    if max(model.birth + model.initial, key=lambda birth: birth.weight).covariance is not None:
        return UniformBirth(weight, mean=mean, covariance=covariance)
    if model.state_size == model.dimensions:
        return UniformBirth(weight)
    speeds = slice(model.dimensions, None)
    return UniformBirth(weight, velocity=mean[speeds], velocity_std=np.diag(covariance)[speeds] ** 0.5)


def _with_ready_births(scene: Scene, model: Model) -> Scene:
    """The scene with many more births, anywhere. Tracks then form in pieces all at once, and not link by link."""
    if can_be_uniform(model):
        layout = scene.layout
        survival = min(model.motion.survival_probability, 1 - SEARCH_BIRTHS)
        weight = SEARCH_BIRTHS * float(layout.detections * layout.period / (layout.time[-1] + layout.period))
        births = (*model.birth, _birth_anywhere(model, weight))
        ready = replace(model, motion=replace(model.motion, survival_probability=survival), birth=births)
        # The divisions stay as they are, and so does any further noise of the links.
        fresh = scene_on(layout, replace(ready, division=None), COARSE)
        scene = fresh._replace(steps=fresh.steps._replace(link_noise=scene.steps.link_noise), divisions=scene.divisions)
    # They must keep up with the clutter also where that is dense, in its spots and among its echoes.
    return scene._replace(log_birth=np.maximum(scene.log_birth, scene.log_clutter + np.log(SEARCH_BIRTHS)))


class Believed(NamedTuple):
    web: Web
    rounds: int
    finished: bool


@np.errstate(under="ignore")
@noting(lambda *_: None)
def believe(scene: Scene, model: Model, go_on: Callable[[float], bool] = lambda _: True) -> Believed:
    """Return the beliefs about a scene's links. `go_on` is told the share of the work that is done, and may stop it."""
    if scene.detections <= _TINY:
        graph = complete_graph(scene)
        finished = go_on(0.0)
        return Believed(Web(scene, graph, beliefs_on(scene, graph, ROUNDS)), ROUNDS, finished)
    searched = searched_links(scene) if model._is_filtered else None
    web = (
        unlinked(_with_ready_births(scene, model))
        if searched is None
        else web_of(scene, *along_tracks(scene, searched))
    )
    for round, least in enumerate(OFFERS):
        # A run that is stopped ends with one round under the true model.
        going = go_on(round / ROUNDS)
        web = web_of(
            web.scene if going and round < SEARCH_ROUNDS else scene,
            *survivors(web, least if going or not round else None),
            web,
        )
        if not going:
            break
    return Believed(web._replace(searched=searched), round + 1, going)
