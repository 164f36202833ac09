"""What a result says of objects that give several detections in a scan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from jtpmbm._base.arrays.types import Array
from jtpmbm._inference.chains.record import by_rows, count_links
from jtpmbm._inference.estimates.clusters import cluster_links, through_clusters, usual_leads
from jtpmbm._inference.estimates.trajectories import Estimate
from jtpmbm._model.detections import AXES
from jtpmbm._posterior.association import options_in, with_options
from jtpmbm._posterior.gathering import in_row_order
from jtpmbm._posterior.honouring import honouring
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.scene import Scene
from jtpmbm._tracking.methods.findings import Findings

_IMAGINED = 2  # further detections of each track, which have the model's spread


def in_usual_clusters(scene: Scene, findings: Findings) -> tuple[np.ndarray, Findings]:
    """Return the usual leads, and the findings in the scene that they gather. Its links are the stored samples'."""
    usual = usual_leads(scene, findings.samples or [findings.best])
    lead = np.asarray(options_in(honouring(scene, with_options(np.full_like(usual, NONE), usual))))

    def among_leads(code: Array) -> np.ndarray:
        return np.maximum(honouring(scene, with_options(through_clusters(scene, code, lead), lead)), NONE)

    best, *samples = map(among_leads, (findings.best, *findings.samples))
    links = by_rows(count_links(np.array(samples)), len(samples)) if samples else None
    return lead, replace(findings, best=best, hypotheses=samples, samples=samples, links=links, kinds=None)


def links_of_clusters(
    scene: Scene, findings: Findings, links: csr_array, existence: Sequence[Array], lead: Array
) -> csr_array:
    """Return the probability that two of these leads are in consecutive clusters of one object.

    `existence` has, for each of the findings' hypotheses, the probability that each detection is an object's. Those
    hypotheses are few, so they only say what to add to the `links` from row to row.
    """
    is_lead = lead == NONE
    if findings.kinds and findings.kinds.clusters:
        return findings.kinds.clusters.between(is_lead).minimum(1)
    for code, real in zip(findings.hypotheses, existence, strict=True):
        of_rows = count_links(in_row_order(code, scene.row)[None]).multiply(real[:, None].astype(float))
        links = links + (cluster_links(code, real).between(is_lead) - of_rows).maximum(0) / len(existence)
    between = csr_array(links.multiply(is_lead[:, None]).multiply(is_lead[None])).minimum(1)
    between.eliminate_zeros()
    return between


def with_links_of_tracks(links: pd.DataFrame, made: pd.DataFrame) -> pd.DataFrame:
    """Return the links from row to row, and those that the tracks have `made` from lead to lead.

    Where the two differ, the Monte Carlo error is not known.
    """
    ends = ["from_row", "to_row"]
    made = made[[*ends, "probability"]].merge(links, how="left")
    return pd.concat([made, links]).drop_duplicates(ends).sort_values(ends, ignore_index=True)


def extent_columns(whole: Scene, estimate: Estimate) -> dict[str, np.ndarray]:
    """Return each line's number of detections, and the spread of its track's detections as that sensor sees them."""
    layout = whole.layout
    extents = whole.steps._extents
    seen = estimate.detection != NONE
    count = extents.clusters.size[estimate.detection] * seen
    variance = extents.values.std[estimate.detection] ** 2
    keys = [estimate.track, 0 * estimate.track if layout.source is None else layout.source[estimate.scan]]

    def pooled(values: Array) -> np.ndarray:
        return np.asarray(pd.DataFrame((values.T * seen).T).groupby(keys).transform("sum"), float)

    with np.errstate(invalid="ignore"):  # a sensor that never saw the object says nothing of its extent
        usual = pooled(variance * (extents.values.rate[estimate.detection, None] > 0)) / pooled(1.0 * seen)
    extent = np.sqrt(
        (pooled(extents.clusters.scatter[estimate.detection, :-1]) + _IMAGINED * usual)
        / (pooled(count - 1) + _IMAGINED)
    )
    return {"count": np.asarray(count, int)} | {
        f"extent_{axis}": size for axis, size in zip(AXES, extent.T, strict=False)
    }
