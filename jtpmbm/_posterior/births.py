"""Birth hypotheses: how a detection can be the first of an object, by birth component, scan and motion mode.

Those of all detections lie in one padded pool, each detection's together and the likeliest first.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.sparse import take
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Indices,
    Ints,
    Scalars,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.limits import BIRTH_HYPOTHESES, check_limit
from jtpmbm._base.checks.notes import note
from jtpmbm._base.gaussian.blocks import matrix_blocks, vector_blocks
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Gaussian, flatten, predict
from jtpmbm._model.clutter import region_volume
from jtpmbm._model.matrices import birth_covariances, birth_mixture, is_kinematic
from jtpmbm._model.model import Model
from jtpmbm._model.modes import mode_shares
from jtpmbm._posterior.layout import Layout, chances_by_zone, pad
from jtpmbm._posterior.pruning import Pruning, oldest_birth
from jtpmbm._posterior.steps import Steps

_BATCH = 1 << 14


class BirthHypotheses(NamedTuple):
    detection: Ints
    component: Ints
    scan: Ints
    mode: Ints  # until the first detection

    def at(self, index: Indices) -> "BirthHypotheses":
        return BirthHypotheses(*(values[index] for values in self))


class BirthPriors(NamedTuple):
    """The components' states at birth, relative to the scene's origin."""

    mean: Float[Array, "component state block"]
    covariance: Float[Array, "component birth_mode state state block"]
    flat: Bool[Array, " component"] | None  # whether its position is uniform instead; None if none is


def birth_priors(steps: Steps, model: Model) -> BirthPriors:
    xp = namespace(steps, model)
    mixture = birth_mixture(model)
    blocks = steps.sensing.blocks
    shift = xp.concatenate([steps.layout.origin, 0 * mixture.mean[0]])[: mixture.mean.shape[1]]
    return BirthPriors(
        mean=vector_blocks(mixture.mean - shift, blocks),
        covariance=xp.asarray(matrix_blocks(birth_covariances(model), blocks)),
        flat=xp.asarray(mixture.uniform) if any(mixture.uniform) else None,
    )


def _check_precision(steps: Steps) -> None:
    """A very wide Gaussian is sound in float32 only along the state's own axes, and while its determinant fits."""
    sensing = steps.sensing
    aligned = steps.layout.intervals is None and sensing.position_matrix is None and sensing.extra is None
    if namespace(steps).result_type(float) != "float64" and not (aligned and sensing.axes < 3):
        raise InputError("this model's uniform birth needs float64; call this inside `with jax.enable_x64(True):`")


def state_at_birth(steps: Steps, priors: BirthPriors, birth: BirthHypotheses) -> tuple[Gaussian, Scalars]:
    """The state, and the log of the factor that makes its density 1 where it stands for a flat one."""
    modes = priors.covariance.shape[1]
    covariances = priors.covariance.reshape(-1, *priors.covariance.shape[2:])
    prior = Gaussian(
        mean=Matrix.column(take(priors.mean, birth.component)),
        covariance=Matrix.of(take(covariances, birth.component * modes + birth.mode)),
    )
    if priors.flat is None:
        return prior, 0.0
    _check_precision(steps)
    step = steps.transition(birth.scan, steps.layout.scan[birth.detection], birth.mode)
    lift = steps.sensing.lift
    expected = steps.expected(predict(prior, step), birth.detection)
    effect = steps.sensing.locator(birth.detection).matrix @ step.matrix @ lift
    return flatten(prior, expected, lift, effect, steps.position(birth.detection), priors.flat[birth.component])


def _log_uniform(model: Model, birth: BirthHypotheses) -> Scalars:
    """The density of the position where it is uniform, and 0 for the other components."""
    xp = namespace(model, birth)
    uniform = birth_mixture(model).uniform
    return (
        xp.where(xp.asarray(uniform)[birth.component], -xp.log(region_volume(model.clutter)), 0.0)
        if any(uniform)
        else 0.0
    )


def birth_prior(steps: Steps, model: Model, birth: BirthHypotheses) -> tuple[Gaussian, Scalars]:
    """The state at birth, and the log of the factor that makes it a uniform density where it stands for one."""
    prior, log_factor = state_at_birth(steps, birth_priors(steps, model), birth)
    return prior, log_factor + _log_uniform(model, birth)


def unseen_state(steps: Steps, priors: BirthPriors, birth: BirthHypotheses) -> tuple[Gaussian, Scalars]:
    """`state_at_birth`, predicted to the scan of the first detection."""
    prior, log_factor = state_at_birth(steps, priors, birth)
    return predict(prior, steps.transition(birth.scan, steps.layout.scan[birth.detection], birth.mode)), log_factor


def located(steps: Steps, priors: BirthPriors, birth: BirthHypotheses) -> tuple[Gaussian, Floats]:
    """The state after the detection, and the log density of what that measures. A uniform density counts as 1."""
    prior, log_factor = unseen_state(steps, priors, birth)
    posterior, log_likelihood = steps.update(prior, birth.detection)
    return posterior, log_factor + log_likelihood


def log_timed(steps: Steps, model: Model, birth: BirthHypotheses) -> Floats:
    """Return the log intensity of an object being born so, and first seen at the detection's time and as near the edge
    as it is.
    """
    weight = birth_mixture(model).weight[birth.component] * mode_shares(model)[birth.mode]
    if model.edge is not None:
        entering = birth_mixture(model).uniform & (np.arange(len(model.components)) < len(model.birth))
        ratio = model.edge._birth_ratio(steps.layout.position + steps.layout.origin, model.clutter.region)
        weight = weight * np.where(entering[birth.component], ratio[birth.detection], 1.0)
    return floored_log(weight) + steps.timing.log_first_wait(model, birth.component, birth.scan, birth.detection)


def log_birth_prior(steps: Steps, model: Model, birth: BirthHypotheses) -> Floats:
    """All factors of a birth hypothesis that `located` leaves out."""
    return log_timed(steps, model, birth) + _log_uniform(model, birth)


def first_detected(steps: Steps, model: Model, birth: BirthHypotheses) -> tuple[Gaussian, Floats]:
    """The state after the detection, and the log intensity of the detection arising so: a term of (15c)."""
    state, log_density = located(steps, birth_priors(steps, model), birth)
    return state, log_density + log_birth_prior(steps, model, birth)


def log_first_detected(steps: Steps, model: Model, birth: BirthHypotheses) -> np.ndarray:
    """Return the log intensity of a first detection, on the host.

    It needs no filter where positions stay uniform, and nothing else is seen.
    """
    flat = birth_mixture(model).uniform[birth.component] & (is_kinematic(model) and steps.sensing.extra is None)
    log_density = np.zeros(len(flat))
    if not flat.all():
        log_density[~flat] = located(steps, birth_priors(steps, model), birth.at(~flat))[1]
    return np.asarray(log_density + log_birth_prior(steps, model, birth))


def possible_births(
    steps: Steps, model: Model, pruning: Pruning, batch: int = _BATCH
) -> Iterator[tuple[BirthHypotheses, np.ndarray]]:
    """Yield the birth hypotheses of some detections at a time, as (detection, option), and which of them can be."""
    layout = steps.layout
    mixture = birth_mixture(model)
    chances = chances_by_zone(model, layout.time[: layout.scans], layout.coverage)
    scans = int(layout.scans)
    oldest = (int(oldest_birth(model, pruning, weight, chances, scans)) for weight in mixture.weight)
    ages = [np.arange((most if layout.own_times is None else min(most, 0)) + 1) for most in oldest]
    component = np.repeat(np.arange(len(ages)), [len(span) for span in ages])
    age = np.concatenate(ages)
    modes = steps.modes or 1
    component, age, mode = np.tile(component, modes), np.tile(age, modes), np.repeat(np.arange(modes), len(age))
    batch = max(1, batch // len(age))
    for low in range(0, layout.detections, batch):
        note("setting up", 0.3 + 0.4 * low / int(layout.detections))
        detection = np.arange(low, min(low + batch, int(layout.detections)))[:, None]
        born = layout.scan[detection] - age
        opening = layout.opening[layout.scan[detection]]
        possible = np.where(mixture.initial[component] & (layout.own_times is None), born == opening, born >= opening)
        yield BirthHypotheses(*np.broadcast_arrays(detection, component, np.maximum(born, opening), mode)), possible


def choose_births(steps: Steps, model: Model, pruning: Pruning) -> tuple[BirthHypotheses, np.ndarray]:
    """The pool of hypotheses that survive pruning with one of padding, and where each detection's begin.

    Every detection keeps at least one. Where only the initial population exists and pruning has removed it,
    that is a birth after the first scan, which the caller must not allow; see `impossible`.
    """
    layout = steps.layout
    mixture = birth_mixture(model)
    advice = "raise pruning.start_probability, or use fewer birth components"
    count = 0
    kept = [BirthHypotheses(*np.zeros((4, 0), int))]
    for tried, possible in possible_births(steps, model, pruning):
        log_weight = np.full(possible.shape, -np.inf)
        log_weight[possible] = log_first_detected(steps, model, tried.at(possible))
        order = np.argsort(-log_weight, axis=1, kind="stable")
        # Ghosts and objects are pruned apart, since a long track is an object however seldom one is born there.
        # So are the modes.
        kind = 2 * tried.mode[0] + mixture.ghost[tried.component[0]]
        totals = np.empty_like(log_weight)
        for of_kind in (kind == label for label in np.unique(kind)):
            totals[:, of_kind] = np.logaddexp.reduce(log_weight[:, of_kind], 1, keepdims=True)
        keep = np.take_along_axis(log_weight > totals + np.log(max(pruning.start_probability, 1e-300)), order, 1)
        keep[:, 0] = True
        kept.append(BirthHypotheses(*(np.take_along_axis(values, order, 1)[keep] for values in tried)))
        count += keep.sum()
        check_limit(count, BIRTH_HYPOTHESES, "birth hypotheses", advice)
    pool = BirthHypotheses(*map(np.concatenate, zip(*kept, strict=True)))
    first = np.searchsorted(pool.detection, np.arange(len(layout.scan))).astype(np.int32)
    spare = {"detection": len(layout.scan) - 1}
    return BirthHypotheses(
        *(pad(values, len(values) + 1, spare.get(name, 0)) for name, values in pool._asdict().items())
    ), first


def impossible(layout: Layout, model: Model, birth: BirthHypotheses) -> Bool[Array, "..."]:
    return (
        namespace(birth).asarray(birth_mixture(model).initial)[birth.component]
        & (birth.scan != layout.opening[birth.scan])
        & (layout.own_times is None)
    )
