"""The method sweep-and-moves: a user's moves between the sweeps."""

from dataclasses import replace

import numpy as np

from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.samplers.mixed import Mixed
from jtpmbm._inference.samplers.paper.tally import SCENE_WORK
from jtpmbm._tracking.methods.mixtures import for_each_chain, given_probabilities, mixtures
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.sampler import SAMPLING, passes_for
from jtpmbm._tracking.methods.settings import Settings
from jtpmbm._tracking.methods.sweep import SWEEP

_WORK = 1.2e6  # detections times sweeps
_USUAL_SHARE, _LEAST_SHARE = 0.2, 0.001  # of the work: for all of the moves, and for the sweep


def _move_names(settings: Settings) -> list[str]:
    if not settings.moves:
        raise InputError(f"the method {settings.method} needs moves of your own, which only Python can give")
    return ["sweep", *settings.moves]


def _shares(settings: Settings) -> list[np.ndarray]:
    names = _move_names(settings)
    given = given_probabilities(settings.move_probabilities)
    usual = [1 - _USUAL_SHARE, *[_USUAL_SHARE / len(names[1:])] * len(names[1:])]
    shares = mixtures(usual if given is None else given, names)
    if shares[:, 0].min() < _LEAST_SHARE:
        raise InputError(f"the sweep must have a share of at least {_LEAST_SHARE}; for moves alone, use the method mh")
    return for_each_chain(shares, settings.chains)


def _plan(problem: Problem, size: float, doubt: float) -> Plan:
    """Every sweep is a whole one, since a move may touch any link."""
    settings = problem.settings
    sweeps = passes_for(_WORK, problem, size)
    if settings.work:
        share = np.mean([shares[0] for shares in _shares(settings)])
        sweeps = max(int(settings.work * share / (SCENE_WORK * max(len(problem.recording.detections.row), 1))), 1)
    return SWEEP.plan(replace(problem, settings=replace(settings, iterations=sweeps, work=None)), size, doubt)


MIXED = replace(
    SWEEP,
    name="sweep-and-moves",
    options=(*SAMPLING, "moves", "move_probabilities", "work"),
    kernel=lambda settings: Mixed(tuple(settings.moves.values())),
    plan=_plan,
    chain_settings=_shares,
    move_names=_move_names,
)
