"""The model: a pytree whose leaves are its real parameters, laid out like the model file."""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from jax.tree_util import register_dataclass

from jtpmbm._arrays.numerics import Array


@dataclass(frozen=True)
class Scans:
    """When the sensor looked.

    Attributes:
        first_frame, last_frame: widen the range of frames beyond those that have rows.
        period: the time between frames (default 1). For tables with times, the interval to which the survival
            probability and the birth weights refer (default: the median interval).
    """

    first_frame: int | None = None
    last_frame: int | None = None
    period: float | None = None


@register_dataclass
@dataclass(frozen=True)
class ConstantVelocity:
    """White-noise acceleration of spectral density `noise_std` squared. The state is positions, then velocities.

    `wander_std` adds a random walk to the position, for things that jitter as they go.
    """

    noise_std: Array
    survival_probability: Array
    wander_std: Array = None


@register_dataclass
@dataclass(frozen=True)
class RandomWalk:
    """Brownian motion: a step over time t has variance `noise_std` squared times t. The state is the position."""

    noise_std: Array
    survival_probability: Array


@register_dataclass
@dataclass(frozen=True)
class LinearMotion:
    """x' = F x + N(0, Q) over one period, with F the `transition` and Q the `noise_covariance`."""

    transition: Array
    noise_covariance: Array
    survival_probability: Array


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class Mode:
    """One of several ways to move. An object draws its next mode at each of its detections.

    The values of a motion that are left out here are those of the model's `motion`, if that is of the same kind.

    Attributes:
        share: of the new objects.
        switching: the probability of each mode after this one. By default an object stays in it.
        kind: "random_walk" for diffusion, where the model's motion is constant velocity. It forgets the velocity.
        velocity_std: of objects born in this mode, in place of their birth component's. In a random walk, also of the
            velocity that an object leaves the mode with (default 0).
        turn_rate: radians in a unit of time, from x toward y.
    """

    share: Array
    switching: Array = None
    kind: str | None = field(default=None, metadata={"static": True})
    noise_std: Array = None
    wander_std: Array = None
    velocity_std: Array = None
    turn_rate: Array = None
    transition: Array = None
    noise_covariance: Array = None


@register_dataclass
@dataclass(frozen=True)
class PositionSensor:
    """Measures the first entries of the state, with independent errors. `noise_std` is one number or one per axis.

    For misses that come in runs, give both `occlusion_probability`, of an object becoming hidden after a detection,
    and `reappearance_probability`, which then takes the place of `detection_probability` until it is seen again.

    For errors that last several scans, give both `bias_std` and `bias_duration`. Each object then has a further error
    of that size, whose correlation over a time t is exp(-t / `bias_duration`).
    """

    noise_std: Array
    detection_probability: Array
    occlusion_probability: Array = None
    reappearance_probability: Array = None
    bias_std: Array = None
    bias_duration: Array = None


@register_dataclass
@dataclass(frozen=True)
class LinearSensor:
    """z = H x + N(0, R), with H the `observation` and R the `noise_covariance`. Misses as for `PositionSensor`."""

    observation: Array
    noise_covariance: Array
    detection_probability: Array
    occlusion_probability: Array = None
    reappearance_probability: Array = None


@register_dataclass
@dataclass(frozen=True)
class Clutter:
    """False detections: a Poisson number with mean `rate` a scan, uniform over `region`, a (low, high) per axis.

    Where they gather in places, each Gaussian spot takes its `spot_share` of the rate. `spot_position` and `spot_std`
    are (spot, axis).

    Where they come in bursts or beside objects, every detection causes a mean of `echo_rate` more in the next scan,
    spread around it by `echo_std`.

    `ghost_survival_probability` is that of the model's `ghost` components.
    """

    rate: Array
    region: Array
    spot_share: Array = None
    spot_position: Array = None
    spot_std: Array = None
    echo_rate: Array = None
    echo_std: Array = None
    ghost_survival_probability: Array = None


@register_dataclass
@dataclass(frozen=True)
class GaussianBirth:
    """A mean of `weight` new objects, with Gaussian states.

    Give `position` and `position_std` (with `velocity_std`, and `velocity` unless zero, under constant velocity),
    or the `mean` and `covariance` of the whole state.
    """

    weight: Array
    position: Array = None
    position_std: Array = None
    velocity: Array = None
    velocity_std: Array = None
    mean: Array = None
    covariance: Array = None


@register_dataclass
@dataclass(frozen=True)
class UniformBirth:
    """A mean of `weight` new objects, anywhere in the clutter's region.

    The rest of the state is Gaussian: give `velocity_std` (and `velocity` unless zero) under constant velocity,
    or the `mean` and `covariance` of the whole state, whose measured part is then ignored.
    """

    weight: Array
    velocity: Array = None
    velocity_std: Array = None
    mean: Array = None
    covariance: Array = None


Motion: TypeAlias = ConstantVelocity | RandomWalk | LinearMotion
Sensor: TypeAlias = PositionSensor | LinearSensor
Birth: TypeAlias = GaussianBirth | UniformBirth
POPULATIONS = ("birth", "initial", "ghost")


@register_dataclass
@dataclass(frozen=True)
class Model:
    """How objects appear, move, vanish and are detected.

    Attributes:
        birth: Poisson intensities of the objects that are new in each period.
        initial: Poisson intensities of further objects that are already there at the first scan.
        ghost: Poisson intensities of new ghosts: clutter that moves and is detected like an object, but soon ends.
        mode: the ways in which objects and ghosts move, if `motion` alone does not describe them.
    """

    motion: Motion
    sensor: Sensor
    clutter: Clutter
    birth: tuple[Birth, ...]
    initial: tuple[Birth, ...] = ()
    scans: Scans = field(default=Scans(), metadata={"static": True})
    ghost: tuple[Birth, ...] = ()
    mode: tuple[Mode, ...] = ()

    @property
    def components(self) -> tuple[Birth, ...]:
        """Those of `birth`, `initial` and `ghost`, in this order."""
        return (*self.birth, *self.initial, *self.ghost)

    @property
    def dimensions(self) -> int:
        """The number of coordinates of a detection."""
        return len(self.clutter.region)

    @property
    def state_size(self) -> int:
        if isinstance(self.motion, LinearMotion):
            return np.shape(self.motion.transition)[0]
        return self.dimensions * (2 if isinstance(self.motion, ConstantVelocity) else 1)
