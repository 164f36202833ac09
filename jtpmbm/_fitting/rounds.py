"""The rounds of EM: the beliefs under a model, and then each part's M-step on them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple, TypeAlias

import numpy as np

from jtpmbm._base.arrays.grouping import largest
from jtpmbm._base.arrays.sparse import take_rows
from jtpmbm._base.checks.errors import log
from jtpmbm._fitting.climbing import penalty
from jtpmbm._fitting.division import without_division
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.maximising import maximised
from jtpmbm._fitting.region import Space
from jtpmbm._fitting.values import parameter_count
from jtpmbm._inference.beliefs import growing
from jtpmbm._inference.beliefs.clustering import possible_clusters
from jtpmbm._inference.beliefs.flow import believe_with_flow, neighbours_velocity
from jtpmbm._inference.beliefs.graph import Candidates, graph_of, in_all_modes, origins_of
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._inference.beliefs.propagation import Messages, first_messages
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale
from jtpmbm._posterior.building import reweighed_scene, scene_on
from jtpmbm._posterior.dendrogram import Dendrogram
from jtpmbm._posterior.filtered_scene import filtered_scene
from jtpmbm._posterior.layout import lay_out
from jtpmbm._posterior.scene import Scene
from jtpmbm._posterior.weights import log_empty

_CONVERGED = 0.004  # what a round gains in evidence, for each detection
_LINK_PENALTY = 1.5  # in log evidence: a link must be over four times as likely as what it replaces
_LONGEST_MEMORY = 30  # detections, after which even the state of a very smooth motion has forgotten its start
_OFFERING = 3  # every so many rounds look for new links, which costs as much as a round
_HORIZON = 4  # rounds, over which a rival is expected to go on gaining as it has


class FitState(NamedTuple):
    """A model, and the beliefs under it."""

    model: Model
    web: Web
    rounds: int = 0  # so far
    other_webs: tuple[Web, ...] = ()  # where each web is that of one sample

    @property
    def evidence(self) -> float:
        """What EM raises: Bethe's estimate of log p(detections), less the penalty for the model's parameters."""
        scene = self.web.scene
        log_likelihood = self.web.beliefs.log_normaliser + log_empty(scene, self.model)
        # Only the divisions tell of their parameters.
        every = parameter_count(self.model)
        plain = parameter_count(without_division(self.model))
        cost = penalty(plain, int(scene.layout.single.sum())) + penalty(every - plain, self.web.divisions.sum())
        return float(log_likelihood) - cost

    @property
    def merit(self) -> float:
        """The evidence, less a penalty for each link, by which two forms of model are compared.

        Real clutter is never quite even, so a loose motion that strings it together always gains a little evidence.
        """
        return self.evidence - _LINK_PENALTY * self.web.links

    def losses(self) -> np.ndarray:
        """Return for each mode about how much merit the beliefs would lose without its heads."""
        graph = self.web.graph
        beliefs = self.web.beliefs
        rest = np.maximum(1 - beliefs.head, 1e-12)
        unlinked = 1 - np.bincount(graph.link, beliefs.candidate)[graph.link]
        lost_links = np.r_[np.zeros(graph.births), beliefs.candidate * unlinked] / rest
        return np.bincount(graph.heads.mode, -np.log(rest) - _LINK_PENALTY * lost_links, len(self.model.mode))


EStep: TypeAlias = Callable[[FitState, Model], FitState]
"""From a state, to that under a model which differs a little."""


def _in_new_form(web: Web, scene: Scene) -> tuple[Candidates, Messages]:
    """The web's links in all of the scene's modes and kinds, with the same odds, and the same states if those fit."""
    graph = web.graph
    old = web.beliefs.messages
    best = largest(graph.link, web.beliefs.candidate)
    best = best[web.beliefs.candidate[best] > growing.HOPELESS]
    link, candidates = in_all_modes(scene, *graph.candidates.at(best)[:2])
    if old.state.shape[1:] == scene.births.state.shape[1:]:
        state = take_rows(old.state, best[link])
    else:
        state = first_messages(scene, graph_of(scene, origins_of(scene), candidates)).state
    forward, odds = (np.bincount(graph.link, old.forward * factor)[graph.link[best]] for factor in (1, old.backward))
    return candidates, Messages(forward[link] * len(best) / max(len(link), 1), (odds / forward)[link], state)


def _recent_gain(history: list[float]) -> float:
    """The mean gain of the last two rounds."""
    return (history[-1] - history[-3]) / 2 if len(history) > 2 else np.inf


@dataclass(frozen=True)
class Fitter:
    """What stays the same through a fit."""

    detections: Detections
    given: Given
    scale: Scale
    space: Space
    most_rounds: int  # for one form of model
    go_on: Callable[[], bool]
    dendrogram: Dendrogram | None = None  # of the detections, where objects have an extent

    def on(self, detections: Detections, model: Model) -> "Fitter":
        """Return the fitter of these detections, with the clusters that this model makes possible."""
        dendrogram = None if model.extent is None else possible_clusters(detections, model)
        return replace(self, detections=detections, dendrogram=dendrogram)

    def _scene(self, model: Model, before: Web | None = None, afresh: bool = False) -> Scene:
        """Return the scene under this model.

        Any flow is read from the beliefs `before`. Their possible divisions stay, unless chosen `afresh`.
        """
        layout = lay_out(self.detections, model, growing.COARSE, compact=True, dendrogram=self.dendrogram)
        layout = layout._replace(flow=neighbours_velocity(before)) if model.flow and before else layout
        return scene_on(layout, model, growing.COARSE, None if afresh or not before else before.scene.divisions)

    def afresh(self, model: Model) -> FitState:
        """Return the state with the beliefs that tracking under this model would find."""
        if model._is_filtered:
            return FitState(model, growing.believe(filtered_scene(self.detections, model, growing.COARSE), model).web)
        scene = self._scene(model)
        return FitState(
            model, believe_with_flow(scene, model, growing.COARSE) if model.flow else growing.believe(scene, model).web
        )

    def start(self, model: Model) -> FitState:
        """Return a rough first state. A guessed model has births enough for its tracks to form at once."""
        if not self.given.open("birth"):
            return self.afresh(model)
        scene = self._scene(model)
        web = growing.unlinked(scene)
        for least in (growing.FIRST_OFFER, None):
            web = growing.web_of(scene, *growing.survivors(web, least), web)
        return FitState(model, web)

    def believed(self, state: FitState, model: Model, offers: bool = False) -> FitState:
        """Return the state under another model with the same modes: the E-step."""
        kept = growing.survivors(state.web, growing.LATER_OFFER if offers else None)
        return FitState(model, growing.web_of(self._scene(model, state.web, offers), *kept), state.rounds + 1)

    def reformed(self, state: FitState, model: Model) -> FitState:
        """Return the state under a model with other modes, states or kinds of track.

        The heads' states learn of the new form by one detection in a round, so those go on until the evidence settles.
        """
        scene = self._scene(model, state.web)
        web = growing.web_of(scene, *_in_new_form(state.web, scene))
        for _ in range(_LONGEST_MEMORY):
            before = web
            web = growing.web_of(scene, web.graph.candidates, web.beliefs.messages, web)
            if abs(float(web.beliefs.log_normaliser - before.beliefs.log_normaliser)) < 1:
                break
        return FitState(model, web, state.rounds)

    def improved(self, state: FitState) -> Model:
        """Return a model that explains the beliefs better: the M-step."""
        return maximised(state.model, (state.web, *state.other_webs), self.given, self.scale)

    def _expected(self, state: FitState, model: Model) -> FitState:
        """The usual E-step. Only some rounds look anew for links and birth hypotheses."""
        if state.rounds % _OFFERING == 0:
            return self.believed(state, model, offers=True)
        web = growing.web_of(reweighed_scene(state.web.scene, model), *growing.survivors(state.web), state.web)
        return FitState(model, web, state.rounds + 1)

    def rounds(self, state: FitState, expected: EStep | None = None, most: int | None = None) -> Iterator[FitState]:
        """Yield the state, and then that after each round of EM, for as long as the fit may go on."""
        yield state
        for _ in range(self.most_rounds if most is None else most):
            if not self.go_on():
                return
            state = (expected or self._expected)(state, self.improved(state))
            yield state

    def converged(self, state: FitState, least_evidence: float = -np.inf) -> FitState:
        """Return the state once rounds gain little, or once those that are left cannot reach `least_evidence`."""
        history = []
        for reached in self.rounds(state):
            history.append(reached.evidence)
            gain = _recent_gain(history)
            rounds_left = self.most_rounds + 1 - len(history)
            if gain < _CONVERGED * len(self.detections.row) or least_evidence - history[-1] > rounds_left * gain:
                break
        return reached

    def better(self, state: FitState, rival: FitState, what: str, by: str = "merit") -> FitState:
        """Return the rival as soon as it leads, or the state once that is out of its reach.

        While the rival catches up, the state takes rounds too. Otherwise the rival would win by its rounds alone.
        """
        worth = attrgetter(by)
        leads = []
        for ours, theirs in zip(self.rounds(state), self.rounds(rival), strict=False):
            leads.append(worth(theirs) - worth(ours))
            if leads[-1] > 0 or leads[-1] + _HORIZON * _recent_gain(leads) < 0:
                break
        log.debug("%s: %s %.1f against %.1f", what, by, worth(theirs), worth(ours))
        return theirs if leads[-1] > 0 else ours
