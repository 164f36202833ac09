"""A model as numbers that an optimiser may move anywhere."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import DictKey
from scipy.special import logit

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array
from jtpmbm._fitting.given import matching_keys
from jtpmbm._model.model import Model
from jtpmbm._model.source import OFFSETS
from jtpmbm._model.toml import ModelLike, read_model

# They describe the set-up and not the data, or the scene holds them in its layout.
_SET_UP = ("region", "field_of_view", "edges", "transition", "observation")
_POSITIVE = ("std", "rate", "weight", "_duration", "_factor", "regularity", "elongation")
_OBJECTS = "motion.survival_probability"
_GHOSTS = "clutter.ghost_survival_probability"
_MARGIN = 1e-6  # which keeps a probability from rounding to 0 or 1 in float32


class Coordinates(NamedTuple):
    """One value of a model as numbers that may move anywhere, and the way back."""

    start: np.ndarray
    back: Callable[[Array], Array]


def _logarithms(value: np.ndarray) -> Coordinates:
    return Coordinates(
        np.log(np.where(value != 0, np.abs(value), 1.0)), lambda free: namespace(free).exp(free) * np.sign(value)
    )


def _probability(value: np.ndarray) -> Coordinates:
    inner = (value - _MARGIN) / (1 - 2 * _MARGIN)
    return Coordinates(
        logit(inner), lambda free: _MARGIN + (1 - 2 * _MARGIN) * (1 + namespace(free).tanh(free / 2)) / 2
    )


def _shares(value: np.ndarray, rest: float) -> Coordinates:
    """Return free coordinates of shares that, with the `rest`, add up to 1."""
    start, back = _logarithms(value)
    return Coordinates(start, lambda free: back(free) / (back(free).sum() + rest))


def _covariance(value: np.ndarray) -> Coordinates:
    """Return free coordinates of a covariance: its Cholesky factor in units of the deviations or, if it is singular,
    those alone.
    """
    scale = np.sqrt(np.diag(value))
    eye = np.eye(len(value))
    if (scale == 0).any() or np.linalg.eigvalsh(value / np.outer(scale, scale))[0] < 1e-9:
        return Coordinates(0 * scale, lambda free: value * namespace(free).exp(free[:, None] + free))
    factor = np.linalg.cholesky(value) / scale[:, None]

    def back(free: Array) -> Array:
        xp = namespace(free)
        lower = scale[:, None] * (xp.tril(free, -1) + eye * xp.exp(xp.diag(free)))
        return lower @ lower.T

    return Coordinates(np.tril(factor, -1) + eye * np.log(np.diag(factor)), back)


def coordinates(key: str, value: np.ndarray, sized: bool = False) -> Coordinates | None:
    """Return None for a value that cannot move. One that is `sized` keeps its sign, whatever its key is called."""
    section, name, *within = key.split(".")
    if within or name.endswith("]"):  # a leaf of a user's tree
        return Coordinates(value, lambda free: free)
    if name in _SET_UP or (name == "position" and section.startswith(("sensor", "source"))):
        return None
    if name in OFFSETS and section.startswith("source"):
        return None
    if name.endswith(("_probability", "echo_rate")):
        return _probability(value) if ((value > _MARGIN) & (value < 1 - _MARGIN)).all() else None
    if name.endswith(("share", "switching")) and value.ndim:
        return _shares(value, max(1 - value.sum(), 0.0) if name == "spot_share" else 0.0)
    if name.endswith("covariance"):
        return _covariance(value)
    if sized or (name.endswith((*_POSITIVE, "share")) and name != "turn_rate"):
        return _logarithms(value) if value.any() else None
    return Coordinates(value, lambda free: free)


def _dotted_key(path: tuple[Any, ...]) -> str:
    return "".join(f".{step.key}" if isinstance(step, DictKey) else str(step) for step in path).lstrip(".")


class Unconstrained:
    """A view of a model for optax: every value of `parameters` gives a valid model.

    Probabilities become logits, sizes and rates logarithms, shares a softmax, and covariances Cholesky factors.
    Always fixed are regions, a sensor's place, offsets and field of view, F and H, zeros, and probabilities of 1.

    Args:
        fixed: further keys or sections that stay, like ["sensor.noise_std", "birth"].

    Attributes:
        parameters: a dictionary of arrays, by keys like `sensor.noise_std`. It has only what is free.
        mask: a pytree like the model, that is True where a value is free.
    """

    def __init__(self, model: ModelLike, fixed: Collection[str] | str = ()) -> None:
        paths, self._structure = jax.tree.flatten_with_path(read_model(model))
        self._values = {_dotted_key(path): np.asarray(leaf, float) for path, leaf in paths}
        kept = matching_keys(list(self._values), fixed)
        maps = {key: coordinates(key, value) for key, value in self._values.items() if key not in kept}
        if _GHOSTS in self._values:
            maps |= self._ordered(maps)
        self._maps = {key: mapping for key, mapping in maps.items() if mapping is not None}
        self.parameters = {key: mapping.start for key, mapping in self._maps.items()}
        self.mask = jax.tree.unflatten(self._structure, [key in self._maps for key in self._values])

    def _ordered(self, maps: dict[str, Coordinates | None]) -> dict[str, Coordinates | None]:
        """Ghosts must not outlast objects. So theirs is a share of the objects' probability, or else a floor to it."""
        ghosts = self._values[_GHOSTS]
        objects = self._values[_OBJECTS]
        if maps.get(_GHOSTS):
            return {_GHOSTS: _probability(np.minimum(ghosts / objects, 1 - 2 * _MARGIN))}
        if not maps.get(_OBJECTS):
            return {}
        start, back = _probability(np.maximum((objects - ghosts) / (1 - ghosts), 2 * _MARGIN))
        return {_OBJECTS: Coordinates(start, lambda free: ghosts + (1 - ghosts) * back(free))}

    def model(self, parameters: dict[str, Any]) -> Model:
        """The model with these parameters, differentiably."""
        values = self._values | {key: mapping.back(parameters[key]) for key, mapping in self._maps.items()}
        if _GHOSTS in self._maps:
            values[_GHOSTS] = values[_GHOSTS] * values[_OBJECTS]
        model = jax.tree.unflatten(self._structure, values.values())
        shares = [(mode.share, f"mode[{i}].share" in self._maps) for i, mode in enumerate(model.mode)]
        given, free = (sum(share for share, moves in shares if moves == side) for side in (False, True))
        modes = (
            replace(mode, share=share * (1 - given) / free) if moves else mode
            for mode, (share, moves) in zip(model.mode, shares, strict=True)
        )
        return replace(model, mode=tuple(modes))
