"""Modes that link what lies together by chance.

A mode whose steps reach from one false detection to the next explains them at least as well as clutter does, above all
where the clutter has more structure than the model. It would turn clutter into fast objects, and join one object's end
to another's beginning. It gives itself away by its links, on which two chains do not agree.
"""

from collections.abc import Sequence

import numpy as np

from jtpmbm._fitting.expectation import CHAINS, Draw
from jtpmbm._fitting.values import set_values, value_of
from jtpmbm._hypotheses.association import modes_in
from jtpmbm._hypotheses.layout import typical_variance
from jtpmbm._model.dynamics import transitions
from jtpmbm._model.model import Model

_LEAST_SUPPORT, _WARY_SUPPORT, _FULL_SUPPORT = 0.6, 0.88, 0.95
_IMAGINED_LINKS = 2  # with full support
_NARROWING = 0.5
_NARROW = 0.25  # of the sensor's error
_FAR_WIDER = 8.0


def _widths(model: Model, period: float) -> np.ndarray:
    """(mode,) how far its noise moves an object in one period."""
    noise = transitions(model, np.array([0.0, period]), period)[1][0]
    return np.sqrt(np.trace(noise[:, : model.dimensions, : model.dimensions], axis1=1, axis2=2))


def _supports(draws: Sequence[Draw], mode: int) -> np.ndarray:
    return np.concatenate([draw.support[modes_in(np.array(draw.codes)) == mode] for draw in draws])


def _support(draws: Sequence[Draw], mode: int) -> float:
    own = _supports(draws, mode)
    return (own.sum() + _IMAGINED_LINKS) / (len(own) + _IMAGINED_LINKS)


def within(model: Model, reach: float, period: float) -> Model:
    """The model with no mode wider than this."""
    factors = np.minimum(reach / _widths(model, period), 1) if model.mode else ()
    keys = ((f"mode[{i}].{name}", own) for i, own in enumerate(factors) for name in ("noise_std", "wander_std"))
    return set_values(model, {key: own * value for key, own in keys if (value := value_of(model, key)) is not None})


def _chancy(model: Model, draws: Sequence[Draw], period: float, least: float) -> int | None:
    """The widest mode, if its links have less support.

    Where it is narrow beside the sensor's error, the doubt is the sensor's, and no narrowing would end it.
    """
    if not model.mode:
        return None
    widest = int((width := _widths(model, period)).argmax())
    if _support(draws, widest) >= least:
        return None
    return widest if width[widest] > _NARROW * np.sqrt(typical_variance(draws[0].scene.layout, model).sum()) else None


def shorter_reach(model: Model, draws: Sequence[Draw], period: float, wary: bool) -> float | None:
    """A width for the modes to stay within, if the widest links by chance. If `wary`, less doubt is enough."""
    mode = _chancy(model, draws, period, _WARY_SUPPORT if wary else _LEAST_SUPPORT)
    return None if mode is None else _NARROWING * _widths(model, period)[mode]


def suspect_links(model: Model, draws: Sequence[Draw], period: float) -> float:
    """How many a chain holds in a mode that a wary fit would narrow."""
    mode = _chancy(model, draws, period, _WARY_SUPPORT)
    return 0.0 if mode is None else len(_supports(draws, mode)) / CHAINS


def doubtful_links(model: Model, draws: Sequence[Draw], period: float, narrowed: bool) -> float:
    """How many a chain holds in modes with little support, and in the widest one if that had to be `narrowed`."""
    widest = _widths(model, period).argmax()
    modes = (i for i in range(len(model.mode) or 1) if (narrowed and i == widest) or _support(draws, i) < _WARY_SUPPORT)
    return sum(len(_supports(draws, mode)) for mode in modes) / CHAINS


def reach_without_leaps(model: Model, draws: Sequence[Draw], period: float) -> float | None:
    """A width worth trying, if the widest mode is far wider than the others and some of its links are in doubt.

    Such a mode can stand in for a narrower one that is missing, by leaping from one object to another.
    """
    if not model.mode:
        return None
    *_, second, widest = np.argsort(width := _widths(model, period))
    suspect = width[widest] > _FAR_WIDER * width[second] and _support(draws, widest) < _FULL_SUPPORT
    return float(np.sqrt(width[second] * width[widest])) if suspect else None
