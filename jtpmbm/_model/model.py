"""The model: a pytree whose leaves are its real parameters, laid out like the model file."""

from dataclasses import dataclass, field

from jax.tree_util import register_dataclass

from jtpmbm._model.birth import Birth
from jtpmbm._model.clutter import Clutter
from jtpmbm._model.keys import Positive
from jtpmbm._model.motions.mode import Mode
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.sensors.sensor import Sensor

POPULATIONS = ("birth", "initial", "ghost")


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
    period: Positive = None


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
        """The number of entries of an object's state."""
        return self.motion.state_size(self.dimensions)
