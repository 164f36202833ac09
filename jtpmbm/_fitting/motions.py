"""Putting a model's motion together from the modes that the fit has in mind."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jtpmbm._fitting.values import with_components
from jtpmbm._model.birth import Birth
from jtpmbm._model.model import Model
from jtpmbm._model.motions.constant_velocity import ConstantVelocity
from jtpmbm._model.motions.mode import Mode
from jtpmbm._model.motions.random_walk import RandomWalk

_STAYING = 0.7  # the share of the first switching that is no fresh draw, so that modes can become lasting or brief


def first_switching(modes: int) -> np.ndarray:
    return _STAYING * np.eye(modes) + (1 - _STAYING) / modes


def diffusing(step: float, speed: float, period: float) -> Mode:
    """Return the mode of a random walk.

    `step` and `speed` are lengths in a period, and the second is that of a new run.
    """
    return Mode(share=1.0, kind="random_walk", noise_std=step / period**0.5, velocity_std=speed / period)


def running(bend: float, speed: float, period: float) -> Mode:
    noise = bend / 2 / period**1.5
    wander = bend / 3 / period**0.5
    return Mode(share=1.0, kind="constant_velocity", noise_std=noise, wander_std=wander, velocity_std=speed / period)


def with_motion(model: Model, modes: Sequence[Mode]) -> Model:
    """The model with just these modes. Its `motion` is the commonest, of those with a velocity if any has one."""
    running = [mode for mode in modes if mode.kind != "random_walk"]
    main = max(running or modes, key=lambda mode: mode.share)
    total = sum(mode.share for mode in modes)
    rows = [
        row if mode.switching is None else mode.switching
        for mode, row in zip(modes, first_switching(len(modes)), strict=True)
    ]
    modes = [
        replace(
            mode,
            share=mode.share / total,
            switching=row / row.sum(),
            velocity_std=mode.velocity_std if running else None,
        )
        for mode, row in zip(modes, rows, strict=True)
    ]

    def born(birth: Birth) -> Birth:
        if not running:
            return replace(birth, velocity=None, velocity_std=None)
        return replace(birth, velocity_std=main.velocity_std)

    model = with_components(model, [born(birth) for birth in model.components])
    shared = {"noise_std": main.noise_std, "survival_probability": model.motion.survival_probability}
    motion = ConstantVelocity(**shared, wander_std=main.wander_std) if running else RandomWalk(**shared)
    return replace(model, motion=motion, mode=tuple(modes))


def without_mode(model: Model, dropped: int) -> Model:
    kept = [replace(mode, switching=np.delete(mode.switching, dropped)) for mode in model.mode]
    return with_motion(model, [mode for i, mode in enumerate(kept) if i != dropped])


def settled(model: Model) -> Model:
    """Return the fit's own modes as a user would write them: the commonest in `motion`, and a single one only there."""
    model = with_motion(model, model.mode) if model.mode else model
    return replace(model, mode=()) if len(model.mode) == 1 else model
