"""Whether the tracks are of two kinds: objects that last, and ghosts that do not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jtpmbm._arrays.grouping import groups
from jtpmbm._arrays.numerics import floored_log
from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._fitting.given import Given
from jtpmbm._hypotheses.layout import Layout
from jtpmbm._model.birth import UniformBirth
from jtpmbm._model.model import Model

_GHOST_LIVES = np.geomspace(1.5, 8, 8)  # in periods
_LEAST_RATIO = 6.0  # of an object's life to a ghost's
_LEAST_GAIN = 3.0  # the 5% level of a likelihood ratio test with two more parameters
_MANY_ECHOES = 0.03  # Fewer may be no more than the outliers of objects.
_TRIAL_SHARE = 0.2
_SHARES = np.linspace(0.05, 0.95, 19)


def _periods(layout: Layout) -> float:
    return float(layout.time[-1] / layout.period + 1 if layout.own_times or layout.coverage else layout.scans)


def _lifetimes(draws: Sequence[Draw]) -> np.ndarray:
    """(4, block): the periods from its first detection to its last, whether it ended or is a ghost, and its mode."""
    parts = []
    for draw in draws:
        layout, (first, last), rest = draw.scene.layout, draw.scene.scan[draw.spans.T[:2]], draw.spans.T[2:]
        # Where a scan need not see every object, it takes a period to tell that one has ended.
        ended = layout.time[layout.closing[last]] - layout.time[last] > layout.period * bool(
            layout.own_times or layout.coverage
        )
        parts.append([(layout.time[last] - layout.time[first]) / layout.period, ended, *rest])
    return np.concatenate(parts, axis=1)


def _log_likelihoods(survival: np.ndarray, periods: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """(survival probability, block) of a geometric lifetime."""
    return np.outer(np.log(survival), periods) + np.outer(floored_log(1 - survival), ended)


def fleeting(model: Model, draws: Sequence[Draw], given: Given, member: np.ndarray) -> np.ndarray:
    """For each group of the drawn objects, by shares (object, group), whether most lives fit a ghost better."""
    if not (model.ghost and given.open("ghost")):
        return np.zeros(member.shape[1], bool)
    survival = np.array([model.clutter.ghost_survival_probability, model.motion.survival_probability])
    periods, ended, ghost, _ = _lifetimes(draws)
    short, long = _log_likelihoods(survival, periods[ghost == 0], ended[ghost == 0])
    return np.sign(short - long) @ member > 0


def errs_in_runs(model: Model) -> bool:
    """Whether the detector's faults are known to last from one scan to the next."""
    return (model.clutter.echo_rate or 0) > _MANY_ECHOES or model.sensor._bias() is not None


def _has_scores(model: Model) -> bool:
    return any(feature._marks_ghosts for feature in model.feature)


def without_roaming_ghosts(model: Model, given: Given) -> Model:
    """A short life alone does not make a ghost, since many real objects have one. There must be a second sign.

    Ghosts that appear anywhere stay only if the detector errs in runs or gives scores. Those of a small place, such as
    a flickering reflector, need no more.
    """
    if not (model.ghost and given.open("ghost")) or errs_in_runs(model) or _has_scores(model):
        return model
    places = tuple(ghost for ghost in model.ghost if not isinstance(ghost, UniformBirth))
    weight = model.birth[0].weight + sum(ghost.weight for ghost in model.ghost if isinstance(ghost, UniformBirth))
    clutter = model.clutter if places else replace(model.clutter, ghost_survival_probability=None)
    return replace(
        model, clutter=clutter, ghost=places, birth=(replace(model.birth[0], weight=weight), *model.birth[1:])
    )


def with_ghosts(model: Model, draws: Sequence[Draw], given: Given) -> Model:
    """Ghosts are added where objects hold most data, and two lifetimes explain the tracks clearly better than one.

    That one is each mode's own, so that objects which soon leave because they are fast are not taken for ghosts.
    Sensors that disagree a little break real objects into short tracks, so several sensors get no ghosts.
    """
    spoken = not (
        given.may_add("birth") and given.open("clutter", "rate") and given.open("motion", "survival_probability")
    )
    if model.ghost or spoken or model.source:
        return model
    lives = np.geomspace(1.5, 1e4, 40)
    # Only blocks of two or more detections are evidence, so their first period is given.
    periods, ended, _, mode = _lifetimes(draws)
    blocks, count = np.unique(np.c_[np.maximum(periods, 1), ended, mode][periods > 0], axis=0, return_counts=True)
    length, ended, mode = blocks.T
    long, short = (_log_likelihoods(1 - 1 / each, length - 1, ended) for each in (lives, _GHOST_LIVES))

    def mixed(share: float) -> np.ndarray:
        each = np.logaddexp(np.log(share) + short[:, None], np.log1p(-share) + long) @ count
        return np.where(lives >= _LEAST_RATIO * _GHOST_LIVES[:, None], each, -np.inf)

    values = np.array([mixed(share) for share in _SHARES])
    at, ghost, own = np.unravel_index(values.argmax(), values.shape)
    share, lasting = _SHARES[at], np.log1p(-_SHARES[at]) + long[own] > np.log(_SHARES[at]) + short[ghost]
    # Where the detector is already known to err in runs, any sign of ghosts is enough.
    gain = (values.max() - sum((long[:, own] @ count[own]).max() for own in groups(mode))) / CHAINS
    if gain <= (0.5 if errs_in_runs(model) else _LEAST_GAIN) or length @ (count * lasting) < length @ count / 2:
        if not _has_scores(model):
            return model
        # Scores can tell ghosts whatever their lives are, so those get a trial.
        share, ghost = _TRIAL_SHARE, np.intp(len(_GHOST_LIVES) // 2)
        own = np.abs(1 - 1 / lives - model.motion.survival_probability).argmin()
    first = model.birth[0]
    weight = share * count.sum() / CHAINS / sum(_periods(draw.scene.layout) for draw in draws)
    return replace(
        model,
        motion=replace(model.motion, survival_probability=1 - 1 / lives[own]),
        clutter=replace(model.clutter, ghost_survival_probability=1 - 1 / _GHOST_LIVES[ghost]),
        birth=tuple(replace(birth, weight=birth.weight * (1 - share)) for birth in model.birth),
        ghost=(UniformBirth(weight, first.velocity, first.velocity_std),),
    )
