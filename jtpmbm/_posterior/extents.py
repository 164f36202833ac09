"""The weight of a cluster of detections.

A cluster acts as one detection at its centre. It has the error, the features and the clutter intensity of its lead,
more error by `Extent._blur`, and one further factor as an object's and another as clutter.
"""

from typing import NamedTuple

import jax
from jaxtyping import Float

from jtpmbm._base.arrays.numerics import floored_log, namespace
from jtpmbm._base.arrays.types import Array, Floats, Indices
from jtpmbm._model.extent import Extent, products
from jtpmbm._model.measuring import extent_values, sensors_log_ratio
from jtpmbm._model.model import Model
from jtpmbm._posterior.claims import Claims
from jtpmbm._posterior.layout import Layout


class Clusters(NamedTuple):
    """All that counts of some clusters' detections, beside their leads."""

    size: Floats  # in detections
    centre: Float[Array, "... axis"]
    scatter: Float[Array, "... moment"]  # the sum of their `products` about the centre
    log_likeness: Floats  # of the further detections' columns, given the lead's
    claims: Claims | None = None  # a person's; only while a cluster is weighed by itself


class Extents(NamedTuple):
    """For each detection, the values of its sensor's `Extent`, and the cluster that it leads."""

    values: Extent  # with a row for each detection
    log_columns: Float[
        Array, " detection"
    ]  # as a further detection, whose time and sensor's columns are like clutter's
    clusters: Clusters
    log_object: Float[Array, " detection"]
    log_false: Float[Array, " detection"]

    def at(self, lead: Indices) -> Extent:
        return jax.tree.map(lambda rows: rows[lead], self.values)


def log_factors(extent: Extent, clusters: Clusters) -> tuple[Floats, Floats]:
    """Return the factors on these clusters as an object's, and as clutter."""
    log_shared = extent._log_spread(clusters.size, clusters.scatter) + clusters.log_likeness
    log_object, log_false = (
        log_shared + (clusters.size - 1) * floored_log(rate) - rate for rate in (extent.rate, extent.clutter_rate)
    )
    return log_object, log_false


def model_extents(layout: Layout, model: Model) -> Extents:
    """Return the model's values. The clusters are left for `Steps.with_clusters` to fill in."""
    xp = namespace(layout, model)
    position, columns = layout.readings()
    values = extent_values(model, columns)
    zeros = xp.zeros(len(position))
    return Extents(
        values=jax.tree.map(lambda rows: (rows.T + zeros).T, values),
        log_columns=zeros + layout.log_within_scan - sensors_log_ratio(model, position, columns),
        clusters=Clusters(zeros + 1, layout.position, products(0 * layout.position), zeros),
        log_object=zeros,
        log_false=zeros,
    )
