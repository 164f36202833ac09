"""The methods mixture and sweep-and-moves, which is a case of it."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.types import Array, Key
from jtpmbm._base.checks.errors import InputError
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.samplers.kernel import Round, RoundInfo
from jtpmbm._inference.samplers.mixed import SWEEP_KINDS, Mixture, usual_shares
from jtpmbm._inference.samplers.paper.informed import INFORMED
from jtpmbm._inference.samplers.paper.mixture import any_state, as_rule, checked_rule, evaluate, schedule
from jtpmbm._inference.samplers.paper.moves import MOVES
from jtpmbm._inference.samplers.paper.tally import SCENE_WORK
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.scene import Scene
from jtpmbm._tracking.methods.mixtures import for_each_chain, given_probabilities, mixtures
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.sampler import CHAINS, SAMPLING, passes_for
from jtpmbm._tracking.methods.settings import Settings
from jtpmbm._tracking.methods.sweep import SWEEP

_WORK = 1.2e6  # detections times sweeps
_USUAL_SHARE, _LEAST_SHARE = 0.2, 0.001  # of the work: for all of a user's moves, and for the sweep


def _with_a_sweep(shares: np.ndarray) -> np.ndarray:
    if shares[:, 0].min() < _LEAST_SHARE:
        raise InputError(f"the sweep must have a share of at least {_LEAST_SHARE}; for moves alone, use the method mh")
    return shares


def _plan(problem: Problem, size: float, doubt: float, sweep_share: float) -> Plan:
    """No part sleeps, since a move may touch any link."""
    settings = problem.settings
    sweeps = passes_for(_WORK, problem, size)
    if settings.work:
        whole = SCENE_WORK * max(len(problem.recording.detections.row), 1)
        sweeps = max(int(settings.work * sweep_share / whole), 1)
    return SWEEP.plan(replace(problem, settings=replace(settings, iterations=sweeps, work=None)), size, doubt)


def share_names(settings: Settings) -> list[str]:
    return [*SWEEP_KINDS, *MOVES, *(settings.moves or ()), *INFORMED]


def _rules(settings: Settings) -> list[Any]:
    names = share_names(settings)
    given = given_probabilities(settings.move_probabilities)
    if isinstance(given, dict) and given.keys() == {"schedule"}:
        given = schedule(_with_a_sweep(mixtures(given["schedule"], names)))
    if callable(given):
        return [checked_rule(given)] * (settings.chains or CHAINS)
    rows = mixtures(usual_shares(len(settings.moves or ())) if given is None else given, names)
    return list(map(as_rule, for_each_chain(_with_a_sweep(rows), settings.chains)))


def _mixture_plan(problem: Problem, size: float, doubt: float) -> Plan:
    shares = [evaluate(rule, any_state())[: len(SWEEP_KINDS)].sum() for rule in _rules(problem.settings)]
    return _plan(problem, size, doubt, float(np.mean(shares)))


MIXTURE = replace(
    SWEEP,
    name="mixture",
    options=(*SAMPLING, "moves", "move_probabilities", "work"),
    scene=lambda problem: problem.guided_scene,
    kernel=lambda settings: Mixture(tuple((settings.moves or {}).values())),
    informed=True,
    plan=_mixture_plan,
    chain_settings=_rules,
    move_names=lambda settings: ["sweep", *share_names(settings)[len(SWEEP_KINDS) - 1 :]],
)


def as_mixture(shares: Float[Array, "*batch share"]) -> Float[Array, "*batch move"]:
    """Return the p(c) with a plain sweep and a user's moves in these shares, and nothing else."""
    sweep = jnp.repeat(shares[..., :1] / len(SWEEP_KINDS), len(SWEEP_KINDS), -1)
    return jnp.concatenate([sweep, jnp.zeros((*shares.shape[:-1], len(MOVES))), shares[..., 1:]], -1)


@dataclass(frozen=True)
class SweepAndMoves:
    """As a kernel, its settings are the shares of the work: the sweep's, and then each move's."""

    moves: tuple[Any, ...]

    def __call__(
        self, key: Key, scene: Scene, association: Association, round: Round, shares: Float[Array, " share"]
    ) -> tuple[Association, RoundInfo]:
        moved, info = Mixture(self.moves)(key, scene, association, round, as_rule(as_mixture(shares)))
        counts = (jnp.concatenate([count[:1], count[1 + len(MOVES) :]]) for count in info[1:])
        return moved, RoundInfo(info.start_log_weight, *counts)


def _move_names(settings: Settings) -> list[str]:
    if not settings.moves:
        raise InputError(f"the method {settings.method} needs moves of your own, which only Python can give")
    return ["sweep", *settings.moves]


def _shares(settings: Settings) -> list[np.ndarray]:
    names = _move_names(settings)
    given = given_probabilities(settings.move_probabilities)
    usual = [1 - _USUAL_SHARE, *[_USUAL_SHARE / len(names[1:])] * len(names[1:])]
    return for_each_chain(_with_a_sweep(mixtures(usual if given is None else given, names)), settings.chains)


def _plain_plan(problem: Problem, size: float, doubt: float) -> Plan:
    return replace(_plan(problem, size, doubt, np.mean(_shares(problem.settings), 0)[0]), focused=False)


MIXED = replace(
    MIXTURE,
    name="sweep-and-moves",
    scene=SWEEP.scene,
    kernel=lambda settings: SweepAndMoves(tuple(settings.moves.values())),
    informed=False,
    plan=_plain_plan,
    chain_settings=_shares,
    move_names=_move_names,
)
