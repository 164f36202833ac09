"""Rounds of stochastic EM, for scenes so crowded that the beliefs would mislead the fit.

Where several objects are close for long, the beliefs mix their states. Paths drawn from them then hop from one object
to another, which looks like noise in the motion. Sampled tracks do not.
"""

from typing import NamedTuple

import jax
import numpy as np

from jtpmbm._arrays.types import Array
from jtpmbm._beliefs.flow import believe_with_flow
from jtpmbm._beliefs.graph import graph_of, in_all_modes, origins_of
from jtpmbm._beliefs.growing import Web, believe
from jtpmbm._beliefs.propagation import beliefs_on
from jtpmbm._chains.effort import ADAPTIVE
from jtpmbm._chains.plan import Plan
from jtpmbm._chains.record import Record
from jtpmbm._chains.runner import Chain, Job, chain_seed, run_chains
from jtpmbm._estimates.believed import believed_starts
from jtpmbm._fitting.noise_forms import without_idle_wander
from jtpmbm._fitting.rounds import Fitter, State
from jtpmbm._fitting.values import form_of
from jtpmbm._hypotheses.association import code_of, modes_in, options_in, successors, with_options, without_long_gaps
from jtpmbm._hypotheses.building import build_scene, reweighed_scene
from jtpmbm._hypotheses.divisions import from_rows, in_rows
from jtpmbm._hypotheses.forms import correctable
from jtpmbm._hypotheses.layout import NONE, places_of
from jtpmbm._hypotheses.pruning import Pruning
from jtpmbm._hypotheses.scene import Scene
from jtpmbm._model.model import Model
from jtpmbm._samplers.sweep.passes import sweep_kernel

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


def sampled_rounds(fitter: Fitter, model: Model) -> tuple[Model, FitChains]:
    """Return the model after a few rounds on chains that start from the beliefs, and those chains.

    Their seeds are always the same.
    """
    scene = build_scene(fitter.detections, model)
    web = believe_with_flow(scene, model, Pruning()) if model.flow else believe(scene, model).web
    scene = web.scene
    codes: list[Array] = believed_starts(web, scene, model, [chain_seed(0, i) for i in range(_CHAINS)])
    plan = Plan(_BURN_IN + 1, anneal_from=0.5, sharing=True, focused=True, burn_in=_BURN_IN, cooling=0).grown()
    for round in range(_ROUNDS):
        chains = [Chain(chain_seed(round, i), ADAPTIVE, Record.starting_at(code)) for i, code in enumerate(codes)]
        run_chains(sweep_kernel, plan, [Job(correctable(scene), chains)], go_on=lambda _: fitter.go_on())
        if not fitter.go_on():
            break
        codes, plan = [chain.record.current for chain in chains], Plan(_SWEEPS)
        states = [State(model, _web_of(scene, code)) for code in codes]
        models = [fitter.improved(state) for state in states]
        model = jax.tree.map(_mean, *(other for other in models if form_of(other) == form_of(models[0])))
        if round == 1:
            model = without_idle_wander(fitter, model, states)
        scene = reweighed_scene(scene, model)
    return model, FitChains(scene.row, codes, scene.divisions and scene.divisions.daughters)


def _mean(*values: np.ndarray) -> np.ndarray:
    """Values that are fixed stay exactly as they are."""
    return values[0] if np.ptp(values, axis=0).max() == 0 else np.mean(values, axis=0)
