"""The M-step for division: how often cells divide and at what age, and where their daughters appear."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial import KDTree
from scipy.special import expit, logit

from jtpmbm._base.arrays.types import Array
from jtpmbm._fitting.climbing import penalty
from jtpmbm._fitting.given import Given
from jtpmbm._inference.beliefs.growing import Web
from jtpmbm._inference.estimates.believed import believed_hypothesis
from jtpmbm._model.detections import Detections
from jtpmbm._model.division import AGE_KEYS, Division
from jtpmbm._model.measuring import feature_values
from jtpmbm._model.model import Model
from jtpmbm._model.part import Scale
from jtpmbm._posterior.association import decode, last_detections
from jtpmbm._posterior.divisions import moved_by
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.lineage import kin_of

_USUAL_PROBABILITY = 0.02
_USUAL_FREEDOM = 4.0
_IMAGINED, _IMAGINED_ROUND = 3, 10  # divisions that keep to the present values; and that have no preferred axis
_LEAST_LOG_STD = 0.05
_ROOM_SPREAD = 2.0  # of the prior on the logarithm of room_factor
_FAINTEST = 1e-4  # division that is looked at


def first_division(recordings: Sequence[Detections], scale: Scale, table: dict[str, Any]) -> dict[str, Any]:
    """Daughters are guessed to be as far apart as any neighbours are."""
    distances = [np.zeros(0)]
    for part in recordings:
        reach = np.linalg.norm(np.ptp(part.position, axis=0)) + 1
        points = np.c_[part.position, 2 * reach * part.scan]
        distances.append(KDTree(points).query(points, [2], distance_upper_bound=reach)[0][:, 0])
    spacing = np.concatenate(distances)
    spacing = spacing[np.isfinite(spacing) & (spacing > 0)]
    guesses = {
        "probability": _USUAL_PROBABILITY,
        "centre_std": scale.step,
        "separation": float(np.median(spacing)) if len(spacing) else 4 * scale.step,
        "separation_log_std": 0.5,
        "room_factor": 1.0,
    }
    return guesses | (_first_ages(_USUAL_PROBABILITY) if table.keys() & AGE_KEYS else {})


def _first_ages(probability: float) -> dict[str, float]:
    life = 1 / max(probability, 1e-4)
    return dict(zip(AGE_KEYS, (probability / 10, min(3 * probability, 0.9), life / 2, life / 8), strict=True))


def first_sharing(std: float, log: bool) -> dict[str, float]:
    """Return a first guess of how daughters share a feature that differs by `std` between objects.

    It is half way between a size and what is handed down whole.
    """
    return {
        "division_change": -0.35 * log,
        "division_change_std": 0.3 if log else std,
        "sister_std": 0.4 if log else std,
    }


def without_division(model: Model) -> Model:
    return replace(model, division=None, feature=tuple(feature._undivided() for feature in model.feature))


def _by_axis(squares: np.ndarray) -> np.ndarray:
    """Return each axis's size, with a geometric mean of 1, from sums of squares and their count in the last entry."""
    share = np.sqrt(squares[:-1] / max(squares[:-1].mean(), 1e-300) * squares[-1] + _IMAGINED_ROUND)
    return share / np.exp(np.log(share).mean())


def _geometry(old: Division, offset: np.ndarray, difference: np.ndarray, weight: Array) -> dict[str, Any]:
    """Return the division's shapes after one step of EM, or of Tyler's estimator. The sizes are then the likeliest."""
    count = weight.sum()
    pull = weight / (old.centre_freedom + np.square(offset / old.centre_std).sum(1))
    centre_shape = _by_axis(np.r_[pull @ offset**2, count])
    usual = [np.log(old.centre_std).mean(), np.log(_USUAL_FREEDOM)]

    def centred(logs: np.ndarray) -> dict[str, Any]:
        return {"centre_std": centre_shape * np.exp(logs[0]), "centre_freedom": np.exp(logs[1])}

    def cost(logs: np.ndarray) -> float:
        log_prior = -np.square(logs - usual) @ [_IMAGINED, 0.5]
        return -float(weight @ replace(old, **centred(logs))._log_centre(offset, np.ones(1)) + log_prior)

    centre = centred(minimize(cost, usual, method="L-BFGS-B", bounds=[(None, None), (0, 5)]).x)
    length = np.linalg.norm(difference / old.separation, axis=1) + 1e-15
    shape = _by_axis(np.r_[weight @ np.square(difference / length[:, None]), count])
    log_length = np.log(np.linalg.norm(difference / shape, axis=1) + 1e-15)
    log_old = np.log(old.separation).mean()
    mean = (weight @ log_length + _IMAGINED * log_old) / (count + _IMAGINED)
    variance = (weight @ (log_length - mean) ** 2 + _IMAGINED * old.separation_log_std**2) / (count + _IMAGINED)
    return centre | {
        "separation": shape * np.exp(mean),
        "separation_log_std": max(variance**0.5, _LEAST_LOG_STD),
    }


def _room_factor(old: Division, room: Array, weight: Array) -> float:
    def cost(slope: float) -> float:
        return slope**2 / 2 / _ROOM_SPREAD**2 - float(weight @ replace(old, room_factor=np.exp(slope))._log_roomy(room))

    return float(np.exp(minimize_scalar(cost, bounds=(-10, 10)).x))


def improve_division(model: Model, web: Web, given: Given, scale: Scale) -> Model:
    """Return the model with the values that the believed divisions suggest, also for the features."""
    if model.division is None or web.beliefs.divided is None:
        return model
    scene = web.scene
    layout = web.scene.layout
    start, end, *_ = web.graph.candidates
    mother, option = np.nonzero(web.beliefs.divided.probability > _FAINTEST)
    weight = web.beliefs.divided.probability[mother, option]
    daughters = scene._divisions.daughters[mother, option].T
    (one, other), periods = moved_by(scene.steps, np.array([mother, mother]), daughters)
    offset = (one + other) / 2 / np.sqrt(periods.mean(0))[:, None]
    undivided = web.beliefs.candidate @ (layout.time_of(end) - layout.time_of(start)) / layout.period
    values = _geometry(model.division, offset, one - other, weight)
    values["probability"] = (weight.sum() + 1) / (weight.sum() + undivided + 1 / _USUAL_PROBABILITY)
    if model.division.room_factor is not None:
        values["room_factor"] = _room_factor(model.division, scene._divisions.room[mother], weight)
    features = (
        given.set(feature, f"feature[{i}]", **feature._fitted_at_divisions(value[np.r_[[mother], daughters]], weight))
        for i, (feature, value) in enumerate(feature_values(model, layout.columns))
    )
    return replace(model, division=given.set(model.division, "division", **values), feature=tuple(features))


def with_ages(model: Model, web: Web, given: Given) -> Model:
    """Return the model with the daughters' ages at division in the likeliest lineage, if those pay for their keys."""
    if (old := model.division) is None or (old.maturity is None and given.model is not None):
        return model
    scene = web.scene
    association = decode(web.scene, believed_hypothesis(web, web.scene))
    first = np.flatnonzero((kin := kin_of(scene, association)).daughter)
    last = last_detections(association)[first]
    age = (scene.layout.time_of(last) - scene.layout.time_of(first)) / scene.layout.period
    divides = kin.option[last] != NONE
    if not divides.any():
        return model

    def aged(free: np.ndarray) -> Division:
        return given.set(old, "division", **dict(zip(AGE_KEYS, (*expit(free[:2]), *np.exp(free[2:])), strict=True)))

    def cost(free: np.ndarray) -> float:
        # One imagined cell divides at once and one does not when mature, so that neither is ever ruled out.
        rule = aged(free)
        imagined = np.log(rule.young_probability + 1e-300) + np.log1p(-rule.mature_probability)
        return -float(np.sum(rule._log_life(age, True, divides)) + imagined)

    usual = _first_ages(1 / (np.median(age[divides]) + 2))
    start = np.r_[logit(list(usual.values())[:2]), np.log(list(usual.values())[2:])]
    oldest = np.log(age.max() + 1)
    optimum = minimize(cost, start, method="L-BFGS-B", bounds=[(-15, 3)] * 2 + [(-2, oldest), (-1, oldest)])
    gain = np.sum(aged(optimum.x)._log_life(age, True, divides) - old._log_life(age, False, divides))
    rises = optimum.x[1] > optimum.x[0]
    pays = old.maturity is not None or (rises and gain > penalty(len(AGE_KEYS), int(divides.sum())))
    return replace(model, division=aged(optimum.x)) if pays else model
