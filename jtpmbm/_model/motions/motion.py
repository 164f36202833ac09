"""The seam for motion. A motion gives F and Q between scans, and nothing downstream knows which motion it was."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Indices,
)
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.gaussian.messages import Linear
from jtpmbm._model.keys import Probability, check_covariances
from jtpmbm._model.motions.mode import MOTION_KEYS, Mode
from jtpmbm._model.motions.tabulated import Step, evened, tabulate
from jtpmbm._model.part import Part, computed


@runtime_checkable
class Dynamics(Protocol):
    """A pytree that gives the transition from any scan to a later one, in one step however many lie between."""

    def transition(self, scan: Indices, gap: Indices, elapsed: Floats, mode: Indices) -> Linear: ...


class Motion(Part):
    """The base of all motions. Subclass it as a frozen dataclass, whose fields are its keys, and write `step`.

    It needs the field `survival_probability`. `class Mine(Motion, kind="mine")` names it for model files.
    A `Mode` may change those of its fields that a `Mode` has too.

    Attributes:
        quantities: what the state holds for each axis, in order, beginning with "position". With "velocity" at most
            besides, births are given as usual; otherwise by the `mean` and `covariance` of the whole state.
    """

    _kinds: ClassVar[dict[str, Any]] = {}
    # Whether it has no tables, keeps the axes apart unless it turns, and looks the same from every origin.
    _closed_form: ClassVar[bool] = False
    quantities: ClassVar[tuple[str, ...]] = ("position",)

    survival_probability: Probability

    def step(self, elapsed: Float[Array, " interval"], axes: int) -> Step:
        """F and Q, each (interval, state, state), over these times. Gradients need it written in jax.numpy."""
        raise InputError(f"the motion {type(self).__name__} needs a method step(elapsed, axes)")

    def state_size(self, axes: int) -> int:
        """How many entries the state has, where a position has so many."""
        return axes * len(self.quantities)

    def check(self, axes: int, where: str) -> None:
        """Raise an `InputError` if its values do not fit each other or so many coordinates. `where` names its table."""

    def further_birth_stds(self) -> dict[str, Any]:
        """Return the spreads at birth of the state's entries after its quantities, by their names."""
        return {}

    def _modal_keys(self) -> frozenset[str]:
        """Return the motion's keys that a mode may set. A mode's `velocity_std` is that at birth."""
        return (MOTION_KEYS - {"velocity_std"}).intersection(self._keys())

    def _as_mode(self) -> Mode:
        """The one mode of a model that lists none."""
        values = {name: getattr(self, name) for name in self._modal_keys()}
        return Mode(share=1.0, switching=np.ones(1), kind=self.kind, **values)

    def _in_mode(self, mode: Mode) -> Self:
        return replace(self, **{name: getattr(mode, name) for name in self._modal_keys()})

    def _mode_keys(self, kind: str) -> frozenset[str] | None:
        """What a mode of this kind may set, or None if there can be no such mode."""
        return self._modal_keys() if kind == self.kind else None

    def _check_mode(self, mode: Mode, axes: int, where: str) -> None:
        self._in_mode(mode).check(axes, where)

    def describe(self, mode: Mode, period: float) -> str:
        """Its values in this mode in words, for the summary of a fit."""
        return self._in_mode(mode)._values()

    def _intervals(self, modes: Sequence[Mode], elapsed: np.ndarray, period: float, axes: int) -> Any:
        """What `step` takes for scans that are these times apart, once it is known to give sound matrices for them."""
        elapsed = evened(elapsed / period) * period
        name = f"{type(self).__name__}.step"
        shape = len(elapsed), self.state_size(axes), self.state_size(axes)
        known = modes if namespace(self, modes) is np else ()  # traced numbers cannot be checked
        for matrix, noise in (computed(np, self._in_mode(mode).step, elapsed, axes) for mode in known):
            if np.shape(matrix) != shape or np.shape(noise) != shape or not np.isfinite(matrix).all():
                raise InputError(
                    f"{name} must give a finite F and Q of shape {shape}, not {np.shape(matrix)} and {np.shape(noise)}"
                )
            check_covariances(noise, f"the Q of {name}")
        return elapsed

    def _dynamics(self, modes: Sequence[Mode], intervals: Any, gaps: int, axes: int, blocks: int) -> Dynamics:
        """Return the transitions over fewer than `gaps` scans. `modes` is empty, or has their defaults filled in."""
        xp = namespace(self, modes, intervals)
        motions = [self._in_mode(mode) for mode in modes] or [self]
        return tabulate([computed(xp, motion.step, intervals, axes) for motion in motions], gaps)
