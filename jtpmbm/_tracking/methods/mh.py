"""The methods mh and mh-paper."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jtpmbm._base.checks.errors import warn
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.samplers.paper.informed import INFORMED
from jtpmbm._inference.samplers.paper.mh_kernel import Metropolis
from jtpmbm._inference.samplers.paper.mixture import PAPER_MIXTURES, any_state, as_rule, checked_rule, schedule
from jtpmbm._inference.samplers.paper.moves import MOVES
from jtpmbm._inference.samplers.paper.tally import USUAL_WORK
from jtpmbm._tracking.methods.mixtures import for_each_chain, given_probabilities, mixtures
from jtpmbm._tracking.methods.problem import Problem
from jtpmbm._tracking.methods.sampler import CHAINS, SAMPLING, Sampler
from jtpmbm._tracking.methods.settings import Settings

_BLIND = (0.03, 0.02, 0.02, 0.08)
_INFORMED = (0.25, 0.1, 0.1, 0.4)
_FEWEST_BLIND, _FEWEST_INFORMED, _FEWEST_FILTERED = 1_000_000, 400_000, 100_000  # moves of a chain, by default


def _mixtures(given: Any, names: Sequence[str]) -> np.ndarray:
    values = mixtures(given, names, "; four more are for their informed forms" * (INFORMED[0] not in names))
    if (values[:, 1:3] == 0).any():
        warn(
            "without both merge and split, no track can be formed or undone, so the chains sample part of the posterior"
            if INFORMED[0] not in names
            else "without the blind merge and split, the chains may not reach links that the beliefs rule out"
        )
    return values


def _given(settings: Settings) -> Any:
    """The move probabilities, read from their file or text, or else the default ones."""
    given = settings.move_probabilities
    if given is None:
        blind = PAPER_MIXTURES["high"]
        users = [0.01] * len(settings.moves or ())
        return blind if settings.method == "mh-paper" else [*_BLIND, *users, *_INFORMED]
    return given_probabilities(given)


def _move_names(settings: Settings) -> list[str]:
    """The informed moves take part if there are probabilities for them."""
    given = _given(settings)
    blind = [*MOVES, *(settings.moves or ())]
    if isinstance(given, dict) and given.keys() == {"schedule"}:
        given = given["schedule"]
    with suppress(TypeError, ValueError):
        given = given(any_state()) if callable(given) else list(given) if isinstance(given, dict) else given
        if np.shape(given)[-1:] == (len(blind) + len(INFORMED),) and settings.method != "mh-paper":
            return [*blind, *INFORMED]
    return blind


def _is_informed(settings: Settings) -> bool:
    return len(_move_names(settings)) > len(MOVES) + len(settings.moves or ())


def _chain_settings(settings: Settings) -> list[Any]:
    given = _given(settings)
    names = _move_names(settings)
    tries = np.int32(settings.tries or 1)
    if isinstance(given, dict) and given.keys() == {"schedule"}:
        given = schedule(_mixtures(given["schedule"], names))
    if callable(given):
        return [(checked_rule(given), tries)] * (settings.chains or CHAINS)
    return [(as_rule(mixture), tries) for mixture in for_each_chain(_mixtures(given, names), settings.chains)]


def _plan(anneal_from: float, problem: Problem, size: float, doubt: float) -> Plan:
    informed = _is_informed(problem.settings)
    fewest = _FEWEST_FILTERED if problem.model._is_filtered else _FEWEST_INFORMED
    usual = int(max(fewest if informed else _FEWEST_BLIND, 100 * size))
    iterations = problem.settings.work or problem.settings.iterations or usual
    per_round = max(1, min(int(max(size / 2, 25)) * (USUAL_WORK if problem.settings.work else 1), iterations // 100))
    anneal_from = problem.settings.anneal_from or anneal_from
    return Plan(
        iterations=iterations, per_round=per_round, anneal_from=anneal_from, sharing=informed and anneal_from < 1
    )


def metropolis(settings: Settings) -> Metropolis:
    return Metropolis(
        multiple=(settings.tries or 1) > 1,
        moves=tuple((settings.moves or {}).values()),
        by_work=settings.work is not None,
    )


def _gpu_pays_from(problem: Problem) -> int | None:
    return 350 if metropolis(problem.settings).has_fixed_shapes(problem.scene) else None


MH = Sampler(
    name="mh",
    options=(*SAMPLING, "move_probabilities", "moves", "tries", "work"),
    start=lambda settings: "beliefs" if _is_informed(settings) else "greedy",
    scene=lambda problem: problem.guided_scene if _is_informed(problem.settings) else problem.scene,
    kernel=metropolis,
    plan=partial(_plan, 0.6),
    move_names=_move_names,
    chain_settings=_chain_settings,
    gpu_pays_from=_gpu_pays_from,
)
MH_PAPER = replace(
    MH,
    name="mh-paper",
    options=(*SAMPLING, "move_probabilities"),
    kernel=lambda _: Metropolis(uncorrected=True),
    plan=partial(_plan, 1.0),
)
