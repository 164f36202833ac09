"""The rounds of stochastic EM from one start, and the evidence by which starts are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jtpmbm._chains.plan import BURN_IN, Plan
from jtpmbm._checks.errors import log
from jtpmbm._fitting.chance import doubtful_links, reach_without_leaps, shorter_reach, suspect_links, within
from jtpmbm._fitting.clutter import fit_clutter
from jtpmbm._fitting.counts import fit_counts
from jtpmbm._fitting.describe import describe
from jtpmbm._fitting.expectation import Draw, draw_all, unsettled
from jtpmbm._fitting.features import fit_features, fit_reports
from jtpmbm._fitting.forms import choose_motion, steady_turns
from jtpmbm._fitting.ghosts import with_ghosts, without_roaming_ghosts
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.guess import first_echoes
from jtpmbm._fitting.leftovers import lined_up
from jtpmbm._fitting.likelihood import evaluate, lanes, terms, thinned
from jtpmbm._fitting.motions import running, settled, with_new_mode
from jtpmbm._fitting.noise import Sample, samples_of, tune_noise
from jtpmbm._fitting.places import fit_births, fit_clutter_map
from jtpmbm._fitting.scale import plain_steps
from jtpmbm._fitting.search import price_of
from jtpmbm._hypotheses.association import code_of, successors
from jtpmbm._hypotheses.layout import NONE
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.detections import Detections
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale
from jtpmbm._model.schema import checked

_FIRST_BURN_IN, _FIRST_KEPT = 3, 4  # times the usual number of sweeps
_STEPS = 3  # of the search for the noises, in a round
_NARROWINGS = 3  # in a row
_LEAST_DOUBT = 0.02  # the entropy of a link, below which sharper predictions are not worth the cost of turning
_LINK_PRICE = 1.0
_MANY_LINKS, _CHANGED = 1000, 0.04
_SAME_LINKS, _FAR_AHEAD = 0.9, 0.2  # a share of the links, and evidence for each
_MOST_LINKED, _FEW_DOUBTFUL, _PLAIN_STEPS_HELD = 2 / 3, 0.1, 0.85  # shares of the detections, the links and those steps


class State(NamedTuple):
    model: Model
    draws: Sequence[Draw] = ()  # under that model, or under the one before it
    reach: float = np.inf  # beyond which a mode was seen to link by chance
    chosen_on: frozenset[tuple[int, int]] = frozenset()  # the links on which all forms of motion were last tried

    @property
    def links(self) -> float:
        return sum(draw.links for draw in self.draws)

    @property
    def height(self) -> float:
        """The draws' log weight and entropy, which EM climbs."""
        return sum(draw.log_joint + draw.entropy for draw in self.draws)


class Choice(NamedTuple):
    """What a round that picks the model's form may do."""

    modes: bool = True  # try new ones
    turning: bool = False  # try it even where no link is in doubt
    final: bool = False


def _with_modes(model: Model, draws: Sequence[Draw], samples: Sequence[Sample]) -> list[Draw]:
    """The draws with the likeliest of this model's modes for their objects' links, unless the drawn ones fit better."""
    codes = [code for draw in draws for code in draw.codes]
    following = successors(np.concatenate(codes))
    mode = np.zeros_like(following)
    for layout, links in samples if len(model.mode) > 1 else ():
        own = terms(model, layout)
        rivals = [evaluate(own, lanes(model, links)).mode[: len(links.source)]]
        if draws[0].scene.steps.modes == len(model.mode):
            rivals.append(np.asarray(links.mode))
            fits = (evaluate(own, lanes(model, links._replace(mode=each), True)).log_likelihood for each in rivals)
            rivals = [rivals[int(np.argmax(list(fits)))]]
        mode[links.source] = rivals[0]
    rest = iter(np.split(code_of(following, mode), np.cumsum(list(map(len, codes)))))
    return [draw._replace(codes=[next(rest) for _ in draw.codes]) for draw in draws]


def _same_tracks(draw: Draw, links: frozenset[tuple[int, int]]) -> bool:
    """Whether these links differ from the draw's by little more than its chains do. The same motion would then win."""
    one, other = map(draw.row_links, range(2))
    return len(links) >= _MANY_LINKS and len(one ^ links) <= len(one ^ other) + _CHANGED * len(one)


@dataclass(frozen=True)
class Fitter:
    """What stays the same through a fit."""

    data: Sequence[Detections]
    given: Given
    scale: Scale
    bounds: np.ndarray
    rng: np.random.Generator
    wary: bool = False  # whether wide modes have linked by chance here, and lost to a single motion

    @property
    def _size(self) -> int:
        return sum(len(each.scan) for each in self.data)

    def _sweeps(self, model: Model) -> int:
        """For a round. They cost about twice as much with modes."""
        return int(np.clip(60_000 / self._size, 12, 40)) // (2 if model.mode else 1)

    def _plan(self, model: Model, times: int = 1) -> Plan:
        sweeps = self._sweeps(model)
        return Plan(times * sweeps, focused=True, burn_in=int(BURN_IN * sweeps))

    def _drawn(self, state: State, plan: Plan) -> State:
        model, reach, draws = state.model, state.reach, draw_all(self.data, state.model, state.draws, plan, self.rng)
        for _ in range(_NARROWINGS if self.given.may_add_modes else 0):
            if not (shorter := shorter_reach(model, draws, self.scale.period, self.wary)):
                break
            log.debug("a mode linked detections by chance")
            model, reach = within(model, shorter, self.scale.period), shorter
            draws = draw_all(self.data, model, unsettled(draws), self._plan(model), self.rng)
        log.debug("%s %s", sum(draw.log_joint for draw in draws), describe(model, self.scale.period, "frame"))
        return State(model, draws, reach, state.chosen_on if reach == state.reach else frozenset())

    def start(self, state: State) -> State:
        burn_in, kept = (each * self._sweeps(state.model) for each in (_FIRST_BURN_IN, _FIRST_KEPT))
        plan = Plan(burn_in + kept, anneal_from=0.5, sharing=True, focused=True, burn_in=burn_in, cooling=0)
        return self._drawn(state, plan)

    def draw(self, state: State, judged: bool = False) -> State:
        """Draws by which the model is to be `judged` take longer and forget what was settled, for their entropy."""
        if judged:
            return self._drawn(state._replace(draws=unsettled(state.draws)), self._plan(state.model, 2))
        return self._drawn(state, self._plan(state.model))

    def improve(self, state: State, choice: Choice | None = None) -> State:
        """The M-step. With a `choice`, it also picks the model's form."""
        (model, draws, reach, chosen_on), given, scale = state, self.given, self.scale
        model = fit_clutter(model, draws, given, scale, bool(choice))
        model = fit_counts(model, draws, given, bool(choice), bool(choice and choice.final))
        model = fit_reports(fit_features(model, draws, given), draws, given)
        model = fit_births(model, draws, given, scale, False)
        samples = samples_of(model, draws)
        few = [Sample(layout, thinned(links, self.rng)) for layout, links in samples]
        if choice:
            model = fit_clutter_map(model, draws, given, scale, self.bounds)
            model = fit_births(with_ghosts(model, draws, given), draws, given, scale, True)
        if samples and choice and not given.model and (choice.turning or not _same_tracks(draws[0], chosen_on)):
            doubt = sum(draw.entropy for draw in draws) / sum(draw.links for draw in draws)
            model = choose_motion(model, few, given, scale, choice.modes, choice.turning or doubt > _LEAST_DOUBT)
            draws = _with_modes(model, draws, samples) if given.motion_is_open else draws
            chosen_on = frozenset(draws[0].row_links() if choice.modes else ())
        elif samples:
            model = tune_noise(model, few, given, scale, _STEPS * (2 if choice else 1)).model
        if given.motion_is_open:
            model = settled(model if len(model.mode) == 1 else within(model, reach, scale.period))
        return State(checked(without_roaming_ghosts(model, given) if choice else model), draws, reach, chosen_on)

    def evidence(self, state: State) -> float:
        """About log p(detections): the draws' log weight and entropy, less a price for parameters and for links.

        Real clutter has more structure than any model of it, and tracks can pick up a little of that. A real object
        gains far more for each link than the price. A wide mode picks up the most, so its links pay twice if in doubt.
        """
        model, draws = state[:2]
        total = state.height - _LINK_PRICE * (state.links + suspect_links(model, draws, self.scale.period))
        for layout, links in samples_of(model, draws) if model.mode else ():
            summed, drawn = (evaluate(terms(model, layout), lanes(model, links, known)) for known in (False, True))
            total += summed.log_likelihood - drawn.log_likelihood
        return total - price_of(sum(map(np.size, jax.tree.leaves(model))), self._size) / 2

    def needs_no_rival(self, state: State) -> bool:
        """Whether the loose start has left the tight one nothing to find.

        It has not if much is clutter, if it may have linked clutter, or if it lacks links that are plain to the other.
        Nor if it has modes on few links, where a single motion may well have more evidence.
        """
        if state.model.mode and state.links < _MANY_LINKS:
            return False
        doubtful = doubtful_links(state.model, state.draws, self.scale.period, bool(np.isfinite(state.reach)))
        if state.links < _MOST_LINKED * self._size or doubtful > _FEW_DOUBTFUL * state.links:
            return False
        plain = [plain_steps(each.in_plain_scans(), self.bounds, self.scale) for each in self.data]
        held = sum(len(own & draw.row_links()) for own, draw in zip(plain, state.draws, strict=True))
        return held > _PLAIN_STEPS_HELD * sum(map(len, plain))

    def outdoes(self, leader: State, evidence: float, state: State) -> bool:
        """Whether the leader, which has this evidence, holds nearly all of the other's links and is far better."""
        ours, theirs = (each.draws[0].row_links() for each in (leader, state))
        holds = len(ours & theirs) > _SAME_LINKS * len(theirs)
        return holds and evidence - self.evidence(state) > _FAR_AHEAD * leader.links

    def with_echoes(self, state: State) -> State:
        """Offer echoes to a model whose modes have had the first pick."""
        wanted = self.given.may_add_echoes and self.given.open("clutter", "echo_rate", "echo_std")
        if state.model.clutter.echo_rate is not None or not wanted:
            return state
        echoes = first_echoes(self.scale) | {"echo_rate": 0.02}
        return state._replace(model=replace(state.model, clutter=replace(state.model.clutter, **echoes)))

    def without_leaps(self, state: State) -> State | None:
        """Not where detections have their own times: there, too narrow a mode makes twins, which gain evidence."""
        if self.data[0].stamp is not None:
            return None
        reach = reach_without_leaps(state.model, state.draws, self.scale.period)
        return State(within(state.model, reach, self.scale.period), state.draws, reach) if reach else None

    def with_turning(self, state: State, leader: State) -> State | None:
        """A second chance for a start that lost to quite other tracks, if its own turn steadily.

        Things that go round in step can look like others that creep and blink, and only turning tells them apart.
        """
        samples = samples_of(state.model, state.draws)
        if not (
            samples and self.given.allows("constant_velocity") and steady_turns(samples[0].links, self.scale.period)
        ):
            return None
        ours, theirs = (each.draws[0].row_links() for each in (state, leader))
        return self.improve(state, Choice(turning=True)) if 2 * len(ours & theirs) < len(ours) else None

    def for_leftovers(self, state: State) -> State | None:
        """With a mode for what the model leaves out, if that lines up. Echoes and spots must earn their place anew."""
        (model, draws), volume = state[:2], region_volume(state.model.clutter)
        held = (draw.scene.row[draw.lives.block[0] != NONE] for draw in draws)
        found = [
            lined_up(own, ~np.isin(own.row, rows), volume)
            for own, rows in zip((each.in_plain_scans() for each in self.data), held, strict=True)
        ]
        if not (any(found) and self.given.allows("constant_velocity")):
            return None
        _, step, bend = max(filter(None, found))
        bend = max(bend, self.scale.bend / 20)
        model = with_new_mode(model, running(bend, max(step, bend), self.scale.period))
        if self.given.open("clutter"):
            plain = dict.fromkeys(["echo_rate", "echo_std", "spot_share", "spot_position", "spot_std"])
            model = replace(model, clutter=replace(model.clutter, **plain))
        return State(checked(model), draws)
