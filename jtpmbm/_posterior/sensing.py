"""The arrays that a sensor has filled, as the kernels read them: H and R for each detection."""

from dataclasses import dataclass, field, replace

from jax.tree_util import register_dataclass
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.sparse import take
from jtpmbm._base.arrays.types import (
    Array,
    Floats,
    Indices,
)
from jtpmbm._base.gaussian.blocks import matrix_blocks
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Linear
from jtpmbm._model.link_noise import widened
from jtpmbm._model.matrices import full_size, position_lift, position_matrix
from jtpmbm._model.measuring import measure
from jtpmbm._model.model import Model
from jtpmbm._model.sensors.sensor import Readings


def _of(rows: Float[Array, "_ ..."], detection: Indices) -> Floats:
    """One row stands for all detections."""
    return rows[0] if len(rows) == 1 else take(rows, detection)


@register_dataclass
@dataclass(frozen=True)
class Sensing:
    """z is a detection's position, and then its `extra` values. Where there are those, there is only one block."""

    position_matrix: Float[Array, "own state 1"] | None  # None where it adds the first entries and the bias
    position_lift: Float[Array, "state own 1"] | None  # its pseudo-inverse
    noise: Float[Array, "#detection measured measured block"]
    extra: Float[Array, "detection extra 1"] | None
    extra_matrix: Float[Array, "#detection extra state 1"] | None
    log_ratio: Float[Array, " #detection"] | None  # of object to clutter
    axes: int = field(metadata={"static": True})  # a block's own
    size: int = field(metadata={"static": True})  # of a block's state
    biased: bool = field(metadata={"static": True})
    blur: Float[Array, "detection own block"] | None = None  # the further variance of a cluster's centre

    @property
    def blocks(self) -> int:
        return self.noise.shape[-1]

    @property
    def is_shared(self) -> bool:
        """Whether all detections are measured alike."""
        return len(self.noise) == 1 and self.extra is None and self.blur is None

    @property
    def unblurred(self) -> "Sensing":
        return replace(self, blur=None)

    def _blurred(self, noise: Float[Array, "... block"], detection: Indices) -> Matrix:
        return Matrix.of(noise) if self.blur is None else widened(Matrix.of(noise), take(self.blur, detection))

    def locator(self, detection: Indices) -> Linear:
        """H and R of the position alone."""
        noise = self._blurred(_of(self.noise, detection)[..., : self.axes, : self.axes, :], detection)
        if self.position_matrix is not None:
            return Linear(Matrix.of(self.position_matrix), noise)
        bias = self.size - self.axes * self.biased
        return Linear(Matrix.build(self.axes, self.size, lambda i, j: int(j in (i, i + bias))), noise)

    def sensor(self, detection: Indices) -> Linear:
        """H and R."""
        locator = self.locator(detection)
        if self.extra_matrix is None:
            return locator
        rows = locator.matrix.rows + Matrix.of(_of(self.extra_matrix, detection)).rows
        return Linear(Matrix(rows), self._blurred(_of(self.noise, detection), detection))

    def measured(self, detection: Indices, position: Matrix) -> Matrix:
        """z."""
        return position if self.extra is None else Matrix(position.rows + Matrix.column(self.extra[detection]).rows)

    @property
    def lift(self) -> Matrix:
        """The matrix from a position to the smallest state without bias that gives it."""
        return Matrix.eye(self.size, self.axes) if self.position_lift is None else Matrix.of(self.position_lift)


def sense(
    model: Model,
    position: Float[Array, "detection axis"],
    columns: Readings,
    origin: Float[Array, " axis"],
    blocks: int,
) -> Sensing:
    """Return the sensor's arrays, for states that are relative to `origin`. The positions are not."""
    xp = namespace(model, position)
    measurement = measure(model, position, columns)
    general = model.sensor.position_rows() is not None
    extra = None
    matrix = None
    if measurement.extra is not None and measurement.extra_matrix is not None:
        extra = (measurement.extra - measurement.extra_matrix[..., : model.dimensions] @ origin)[..., None]
        matrix = measurement.extra_matrix[..., None]
    return Sensing(
        position_matrix=xp.asarray(position_matrix(model))[..., None] if general else None,
        position_lift=xp.asarray(position_lift(model))[..., None] if general else None,
        noise=matrix_blocks(measurement.noise, blocks),
        extra=extra,
        extra_matrix=matrix,
        log_ratio=measurement.log_ratio,
        axes=model.dimensions // blocks,
        size=full_size(model) // blocks,
        biased=model.sensor.lasting_error() is not None,
    )
