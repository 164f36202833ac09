"""A model's motion modes with their defaults filled in. A model without any has one: its motion."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._model.model import Model
from jtpmbm._model.motions.mode import MOTION_KEYS, Mode


def filled_modes(model: Model) -> list[Mode]:
    """Return each mode with its kind, its switching, and what it takes over from the motion."""
    usual = model.motion._as_mode()

    def filled(mode: Mode, stay: np.ndarray) -> Mode:
        inherited = MOTION_KEYS if mode.kind in (None, usual.kind) else ()
        defaults: dict[str, Any] = {"kind": usual.kind, "switching": stay} | {
            name: getattr(usual, name) for name in inherited
        }
        return replace(mode, **{name: value for name, value in defaults.items() if getattr(mode, name) is None})

    return list(map(filled, model.mode, np.eye(len(model.mode)))) or [usual]


def mode_shares(model: Model) -> Float[Array, " mode"]:
    """Return each mode's share of the new objects."""
    share = namespace(model).asarray([mode.share for mode in filled_modes(model)])
    return share / share.sum()


def switching_matrix(model: Model) -> Float[Array, "mode mode"]:
    """Return the probabilities of switching from each row's mode to each column's."""
    rows = namespace(model).stack([mode.switching for mode in filled_modes(model)])
    return rows / rows.sum(1, keepdims=True)
