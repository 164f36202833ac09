"""Rounds of stochastic EM, for scenes so crowded that the beliefs would mislead the fit.

Where several objects are close for long, the beliefs mix their states. Paths drawn from them then hop from one object
to another, which looks like noise in the motion. Sampled tracks do not.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from jtpmbm._base.arrays.types import Array
from jtpmbm._fitting.noise_forms import without_idle_wander
from jtpmbm._fitting.rounds import FitState, Fitter
from jtpmbm._inference.beliefs.flow import believe_with_flow
from jtpmbm._inference.beliefs.graph import graph_of, in_all_modes, origins_of
from jtpmbm._inference.beliefs.growing import Web, believe
from jtpmbm._inference.beliefs.propagation import beliefs_on
from jtpmbm._inference.chains.lessons import ADAPTIVE
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.record import Record
from jtpmbm._inference.chains.runner import Chain, Job, chain_seed, run_chains
from jtpmbm._inference.estimates.believed import believed_starts
from jtpmbm._inference.samplers.sweep.passes import sweep_kernel
from jtpmbm._model.model import Model
from jtpmbm._posterior.association import code_of, modes_in, options_in, successors, with_options, without_long_gaps
from jtpmbm._posterior.building import build_scene, reweighed_scene
from jtpmbm._posterior.divisions import from_rows, in_rows
from jtpmbm._posterior.forms import correctable
from jtpmbm._posterior.layout import NONE, places_of
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.scene import Scene

_CHAINS, _ROUNDS = 4, 4  # as many samples as give a noise to a few percent, and steps as reach it
_BURN_IN, _SWEEPS = 100, 20  # before the first round, and before each other
_BARRED = -30.0  # the log factor on what a sample rules out
_MEMORY = 4  # rounds of the beliefs on a sample's links


class FitChains(NamedTuple):
    """The last states of the fit's chains, from which a run on the same recording can go on."""

    row: Array  # of each detection in the fit's scene
    codes: list[Array]
    daughters: Array | None = None  # of that scene's possible divisions

    def in_scene(self, scene: Scene) -> list[Array]:
        """Return the codes for a scene of the same rows, which another model may have put in another order."""
        place = places_of(scene.row)
        codes = np.full((len(self.codes), len(scene.row)), NONE, np.int32)
        for code, old in zip(codes, self.codes, strict=True):
            code[place[self.row]] = code_of(place[self.row[successors(old)]], modes_in(old))
            if self.daughters is not None:
                rows = in_rows(self.daughters, self.row, np.flatnonzero(old < NONE), options_in(old[old < NONE]))
                mother, option = from_rows(scene._divisions.daughters, scene.row, rows)
                code[mother] = with_options(code[mother], option)
        return [without_long_gaps(scene, code) for code in codes]


def _web_of(scene: Scene, code: Array) -> Web:
    """The beliefs about a sample's links alone. They form no loops, and only their modes are in doubt."""
    start = np.flatnonzero(code > NONE)
    end = successors(code)[start].astype(int)
    graph = graph_of(scene, origins_of(scene), in_all_modes(scene, start, end)[1])
    # The end of a link can be neither born nor false, which holds the link on.
    barred = np.isin(np.arange(len(code)), end) * _BARRED
    held = scene._replace(log_birth=scene.log_birth + barred, log_clutter=scene.log_clutter + barred)
    if scene.divisions is not None:
        taken = options_in(code)[:, None] == np.arange(scene.divisions.log_weight.shape[1])
        log_weight = np.where(taken, scene.divisions.log_weight - _BARRED, -np.inf)
        held = held._replace(divisions=scene.divisions._replace(log_weight=log_weight))
    return Web(scene, graph, beliefs_on(held, graph, _MEMORY))


class _Sampling:
    """The E-step on chains that start from the beliefs. Their seeds are always the same."""

    def __init__(self, fitter: Fitter, model: Model) -> None:
        scene = build_scene(fitter.detections, model)
        web = believe_with_flow(scene, model, Pruning()) if model.flow else believe(scene, model).web
        self.fitter = fitter
        self.scene = web.scene
        self.codes = believed_starts(web, web.scene, model, [chain_seed(0, i) for i in range(_CHAINS)])

    def sampled(self, model: Model, plan: Plan, round: int) -> FitState:
        chains = [Chain(chain_seed(round, i), ADAPTIVE, Record.starting_at(code)) for i, code in enumerate(self.codes)]
        run_chains(sweep_kernel, plan, [Job(correctable(self.scene), chains)], go_on=lambda _: self.fitter.go_on())
        self.codes = [chain.record.current for chain in chains]
        web, *others = (_web_of(self.scene, code) for code in self.codes)
        return FitState(model, web, round, tuple(others))

    def __call__(self, state: FitState, model: Model) -> FitState:
        if state.rounds == 1:
            each = [FitState(state.model, web) for web in (state.web, *state.other_webs)]
            model = without_idle_wander(self.fitter, model, each)
        self.scene = reweighed_scene(self.scene, model)
        return self.sampled(model, Plan(_SWEEPS), state.rounds + 1)


def sampled_rounds(fitter: Fitter, model: Model) -> tuple[Model, FitChains]:
    """Return the model after a few rounds on samples, and their chains."""
    sampling = _Sampling(fitter, model)
    burn_in = Plan(_BURN_IN + 1, anneal_from=0.5, sharing=True, focused=True, burn_in=_BURN_IN, cooling=0).grown()
    state = deque(fitter.rounds(sampling.sampled(model, burn_in, 0), sampling, _ROUNDS - 1), 1)[0]
    scene = sampling.scene
    chains = FitChains(scene.row, sampling.codes, scene.divisions and scene.divisions.daughters)
    return fitter.improved(state) if fitter.go_on() else state.model, chains
