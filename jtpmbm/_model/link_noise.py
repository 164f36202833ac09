"""Further steps of the position that belong to a link between two detections, however long it takes.

A box's centre jumps when one of its edges does, and a wrong time puts a moving object off its path.
"""

from typing import Any, NamedTuple

from jaxtyping import Float

from jtpmbm._base.arrays.numerics import namespace
from jtpmbm._base.arrays.types import Array, Indices
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.gaussian.blocks import vector_blocks
from jtpmbm._base.gaussian.matrix import Matrix
from jtpmbm._base.gaussian.messages import Linear
from jtpmbm._model.features.continuous import ContinuousFeature
from jtpmbm._model.keys import check_shape
from jtpmbm._model.matrices import block_count
from jtpmbm._model.model import Model
from jtpmbm._model.modes import filled_modes


class LinkNoise(NamedTuple):
    sizes: tuple[Float[Array, " _detection"], ...]
    shifts: tuple[Float[Array, "own block"], ...]  # for each of those, the variance for a change by one
    jitter: Float[Array, "mode own block"] | None

    def variance(self, detection: Indices, following: Indices, mode: Indices) -> Float[Array, "... own block"]:
        """Zero from a detection to itself. An unknown size is taken not to have changed."""
        xp = namespace(self.sizes, detection)
        changes = (xp.nan_to_num(size[following] - size[detection])[..., None, None] for size in self.sizes)
        of_features: Any = sum(change**2 * shift for change, shift in zip(changes, self.shifts, strict=True))
        if self.jitter is None:
            return of_features
        return (
            of_features
            + self.jitter[mode] * namespace(self, detection).asarray(detection != following)[..., None, None]
        )


def widened(noise: Matrix, variance: Float[Array, "... own block"]) -> Matrix:
    """A covariance of states, with more in the position."""
    axes = variance.shape[-2]
    return Matrix.symmetric(
        len(noise), lambda i, j: noise[i, j] + variance[..., i, :] if i == j < axes else noise[i, j]
    )


def with_link_noise(
    step: Linear, link_noise: LinkNoise | None, detection: Indices, following: Indices, mode: Indices
) -> Linear:
    return (
        step
        if link_noise is None
        else Linear(step.matrix, widened(step.noise, link_noise.variance(detection, following, mode)))
    )


def shifting(model: Model) -> dict[int, ContinuousFeature]:
    """The features that move the position, by their place."""
    numbered = enumerate(model.feature)
    return {
        i: feature
        for i, feature in numbered
        if isinstance(feature, ContinuousFeature) and feature.shift_std is not None
    }


def model_link_noise(model: Model, sizes: list[Float[Array, " detection"]]) -> LinkNoise | None:
    """Return the links' further noise, from the columns of the features that are `shifting`."""
    xp = namespace(model)
    features = shifting(model)
    jitter = None if model.reports is None else model.reports.jitter_std
    if jitter is None and not features:
        return None

    def squared(std: Array) -> Float[Array, "own block"]:
        return vector_blocks((std * xp.ones(model.dimensions)) ** 2, block_count(model))

    runs = ["velocity" in model.motion.quantities and mode.kind != "random_walk" for mode in filled_modes(model)]
    return LinkNoise(
        sizes=tuple(sizes),
        shifts=tuple(squared(feature.shift_std) for feature in features.values()),
        jitter=None if jitter is None else xp.stack([squared(jitter * run) for run in runs]),
    )


def check_shifts(model: Model) -> None:
    for i, feature in shifting(model).items():
        check_shape(feature.shift_std, f"feature[{i}].shift_std", (model.dimensions,))
        if not model.motion._closed_form:
            raise InputError(f"feature[{i}].shift_std cannot be used with a {model.motion.kind} motion")
