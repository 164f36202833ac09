"""The model: a pytree whose leaves are its real parameters, laid out like the model file."""

from dataclasses import dataclass, field

from jax.tree_util import register_dataclass

from jtpmbm._model.birth import Birth
from jtpmbm._model.clutter import Clutter
from jtpmbm._model.division import Division
from jtpmbm._model.edge import Edge
from jtpmbm._model.extent import Extent
from jtpmbm._model.features.feature import Feature
from jtpmbm._model.filters.filter import Filter
from jtpmbm._model.flow import Flow
from jtpmbm._model.keys import Positive
from jtpmbm._model.motions.mode import Mode
from jtpmbm._model.motions.motion import Motion
from jtpmbm._model.motions.nonlinear import NonlinearMotion
from jtpmbm._model.reports import Reports
from jtpmbm._model.sensors.nonlinear import NonlinearSensor
from jtpmbm._model.sensors.sensor import Sensor
from jtpmbm._model.source import Source

POPULATIONS = ("birth", "initial", "ghost")
CELL_PARTS = ("division", "flow", "edge")  # which only the methods sweep and beliefs can use


@dataclass(frozen=True)
class Scans:
    """When the sensor looked.

    Attributes:
        first_frame, last_frame: widen the range of frames beyond those that have rows.
        period: the time between frames (default 1). For tables with times, the interval to which the survival
            probability and the birth weights refer (default: the median interval).
        own_times: whether each detection has its own time, and belongs to no scan. By default the data tell.
        shortest_interval: in that case, between two detections of one object (default: from the data).
    """

    first_frame: int | None = None
    last_frame: int | None = None
    period: Positive = None
    own_times: bool | None = None
    shortest_interval: Positive = None


@register_dataclass
@dataclass(frozen=True)
class Model:
    """How objects appear, move, vanish and are detected.

    Attributes:
        birth: Poisson intensities of the objects that are new in each period.
        initial: Poisson intensities of further objects that are already there at the first scan.
        ghost: Poisson intensities of new ghosts: clutter that moves and is detected like an object, but soon ends.
        mode: the ways in which objects and ghosts move, if `motion` alone does not describe them.
        feature: further columns that tell objects from each other, or from clutter.
        source: the sensors of a table that has several, as far as they differ.
        reports: the times between an object's detections, where each has its own time.
        division: how objects divide, if they are cells.
        flow: the motion that objects share with their neighbours.
        edge: how objects enter and leave at the sides of the region.
        extent: how an object gives several detections in one scan.
        filter: for a single object. A nonlinear motion or sensor has `ExtendedFilter()` unless this says otherwise.
    """

    motion: Motion
    sensor: Sensor
    clutter: Clutter
    birth: tuple[Birth, ...]
    initial: tuple[Birth, ...] = ()
    scans: Scans = field(default=Scans(), metadata={"static": True})
    ghost: tuple[Birth, ...] = ()
    mode: tuple[Mode, ...] = ()
    feature: tuple[Feature, ...] = ()
    source: tuple[Source, ...] = ()
    reports: Reports | None = None
    division: Division | None = None
    flow: Flow | None = None
    edge: Edge | None = None
    extent: Extent | None = None
    filter: Filter | None = None

    @property
    def components(self) -> tuple[Birth, ...]:
        """The components of `birth`, `initial` and `ghost`, in this order."""
        return (*self.birth, *self.initial, *self.ghost)

    @property
    def _is_filtered(self) -> bool:
        """Whether it takes the general path, on which a filter weighs each block."""
        return bool(self.filter) or isinstance(self.motion, NonlinearMotion) or isinstance(self.sensor, NonlinearSensor)

    @property
    def _cell_parts(self) -> list[str]:
        """The names of the `CELL_PARTS` that the model has."""
        return [name for name in CELL_PARTS if getattr(self, name) is not None]

    @property
    def dimensions(self) -> int:
        """The number of coordinates of a detection."""
        return len(self.clutter.region)

    @property
    def state_size(self) -> int:
        """The number of entries of an object's state."""
        return self.motion.state_size(self.dimensions)
