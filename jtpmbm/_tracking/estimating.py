"""The consensus of a run's samples. Where it would take long, a request to stop reaches it too."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jtpmbm._base.arrays.devices import Pool
from jtpmbm._base.arrays.types import (
    Array,
)
from jtpmbm._inference.chains.progress import GoOn
from jtpmbm._inference.estimates.consensus import POINTS_AT_ONCE, ROUNDS, consensus
from jtpmbm._inference.estimates.families import likeliest_options, links_beside
from jtpmbm._inference.estimates.linking import likeliest_links, likeliest_modes
from jtpmbm._inference.estimates.trajectories import Estimate, Points, Smoother, as_estimate
from jtpmbm._inference.estimates.voting import central_sample, voted_links
from jtpmbm._model.matrices import position_matrix
from jtpmbm._posterior.association import Association, encode, from_next, without_long_gaps
from jtpmbm._posterior.honouring import claimed
from jtpmbm._posterior.layout import NONE, typical_variance
from jtpmbm._posterior.lineage import kin_of

# So many points, over all samples, take about a second.
_QUICK_POINTS = 150_000
_FEWEST_SAMPLES = 3


class _StoppedError(Exception):
    pass


def _consensus(smoother: Smoother, tracks: Points, samples: Sequence[Array], threads: int, go_on: GoOn) -> Estimate:
    # A detection that stands alone is an object in the share of the samples that its existence probability says.
    levels = np.random.default_rng(0).permutation((np.arange(len(samples)) + 0.5) / len(samples))
    # A call costs more than a small sample's work, so those are smoothed several at once.
    calls = min(len(samples), len(samples) * len(tracks.scan) // POINTS_AT_ONCE + 1)

    def smoothed(members: np.ndarray) -> list[Points]:
        hypotheses = (smoother.bernoullis(samples[i], levels[i]) for i in members)
        return smoother.points_of_each(
            [smoother.typical_lives(hypothesis, likeliest=False) for hypothesis in hypotheses]
        )

    pool = Pool(threads)
    passes = iter(range(ROUNDS + 1))

    def map_over(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        done = next(passes) / (ROUNDS + 1)
        if not go_on("smoothing", done):
            raise _StoppedError
        for result in pool.map(function, items):
            if not go_on("smoothing", done):
                raise _StoppedError
            yield result

    try:
        points = [
            points for bundle in map_over(smoothed, np.array_split(np.arange(len(samples)), calls)) for points in bundle
        ]
        model = smoother.model
        noise = typical_variance(smoother.scene.layout, smoother.model)
        return consensus(tracks, points, position_matrix(model)[:, : model.state_size], noise, map_over)
    finally:
        pool.shutdown(cancel_futures=True)


def likeliest_association(
    smoother: Smoother, links: csr_array, divisions: csr_array | None, samples: Sequence[Array]
) -> Association:
    """The divisions that are more likely than not, and the likeliest links beside them."""
    scene = smoother.scene
    if scene.steps.filtering is not None:  # The vote counts only if it is at least as likely as a typical sample.
        central = central_sample(links, samples)
        voted = without_long_gaps(scene, voted_links(scene, central, samples))
        return from_next(max(voted, central, key=lambda code: smoother.weigh(code).log_weight))
    options = None
    mode = likeliest_modes(samples, scene.steps.modes) if scene.steps.modes else None
    if divisions is not None:
        options = likeliest_options(scene, divisions.toarray())
        links = links_beside(links, scene._divisions.daughters, options)
    return from_next(likeliest_links(links, samples), mode)._replace(division=options)


def linked_tracks(smoother: Smoother, links: csr_array, association: Association) -> Points:
    """Return the association's tracks, and the lone detections that are more likely than not objects seen once."""
    alone = (association.next == NONE) & ~claimed(smoother.scene).real
    lone = np.maximum(1 - np.maximum(links.sum(0), links.sum(1)), 1e-9)
    if association.division is not None:
        alone &= ~kin_of(smoother.scene, association).held
    bernoullis = smoother.bernoullis(encode(association), np.where(alone, 0.5 / lone, 0))
    return smoother.points(smoother.typical_lives(bernoullis, likeliest=False))


def agreed_estimate(
    smoother: Smoother, tracks: Points, samples: Sequence[Array], threads: int, go_on: GoOn
) -> tuple[Estimate | None, bool]:
    """The consensus, and whether it was cut short: to as few samples as are quick, or to None if those are too few."""
    if smoother.scene.layout.own_times is not None:  # the samples have no points at common times to agree on
        return as_estimate(tracks), False
    quick = _QUICK_POINTS // max(len(tracks.scan), 1)
    if len(samples) <= quick:
        return _consensus(smoother, tracks, samples, threads, lambda *_: True), False
    with suppress(_StoppedError):
        return _consensus(smoother, tracks, samples, threads, go_on), False
    if quick < _FEWEST_SAMPLES:
        return None, True
    few = [samples[(i + 1) * len(samples) // quick - 1] for i in range(quick)]
    return _consensus(smoother, tracks, few, threads, lambda *_: True), True
