"""How often chains held each link, in a fixed shape, and what follows from that."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jtpmbm._base.arrays.edge import public
from jtpmbm._base.arrays.types import Array, Floats, Index, Indices, Ints, Resized, Scalar, Stacked
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import whole
from jtpmbm._posterior.association import Association
from jtpmbm._posterior.layout import NONE

_PLACES = 16  # for the successors of one detection in one chain


class LinkCounts(NamedTuple):
    """For each detection, its commonest successors. Where all places are taken, a new one replaces the rarest.

    Attributes:
        successor: (detection, place), or -1.
        count: (detection, place) in how many samples it was the successor.
        unlinked: (3, detection) in how many nothing followed it, nothing preceded it, and it stood alone.
        samples: how many there were.
    """

    successor: Int[Array, "*batch detection place"]
    count: Int[Array, "*batch detection place"]  # type: ignore[assignment]
    unlinked: Int[Array, "*batch 3 detection"]
    samples: Int[Array, "*batch"]

    @property
    def probability(self) -> Float[Array, "*batch detection place"]:
        """The share of the samples that have each link."""
        return self.count / jnp.maximum(self.samples, 1)[..., None, None]


def no_counts(size: int) -> LinkCounts:
    zeros = jnp.zeros((size, _PLACES), jnp.int32)
    return LinkCounts(zeros + NONE, zeros, jnp.zeros((3, size), jnp.int32), jnp.int32(0))


def _with_links(counts: LinkCounts, following: Ints, times: Indices) -> LinkCounts:
    following = following[..., None]
    known = (counts.successor == following) & (following != NONE)
    rarest = jnp.arange(known.shape[-1]) == jnp.argmin(counts.count, -1, keepdims=True)
    times = jnp.expand_dims(times, -1)
    is_new = (following != NONE) & ~known.any(-1, keepdims=True)
    return counts._replace(
        successor=jnp.where(is_new & rarest, following, counts.successor),
        count=jnp.where(is_new & rarest, times, counts.count + known * times),
    )


def counted(counts: LinkCounts, association: Association) -> LinkCounts:
    """Return the counts with one more sample."""
    ends = association.next == NONE
    begins = association.previous == NONE
    unlinked = counts.unlinked + jnp.stack([ends, begins, ends & begins])
    return _with_links(counts, association.next, jnp.int32(1))._replace(unlinked=unlinked, samples=counts.samples + 1)


def _both(one: LinkCounts, other: LinkCounts) -> LinkCounts:
    def add(place: Index, counts: LinkCounts) -> LinkCounts:
        return _with_links(counts, other.successor[..., place], other.count[..., place])

    both = lax.fori_loop(0, other.count.shape[-1], add, one)
    return both._replace(unlinked=one.unlinked + other.unlinked, samples=one.samples + other.samples)


def _of_several_chains(counts: LinkCounts) -> LinkCounts:
    if not isinstance(counts, LinkCounts) or np.ndim(counts.samples) != 1:
        raise InputError("give the links of several chains on one scene, stacked on one leading axis")
    return jax.tree.map(jnp.asarray, counts)


@jax.jit
@public
def pooled_links(counts: Stacked[LinkCounts]) -> Resized[LinkCounts]:
    """The counts of several chains on one scene as one, with twice the places."""
    counts = _of_several_chains(counts)
    blank = jnp.zeros_like(counts.count)
    counts = counts._replace(
        successor=jnp.concatenate([counts.successor, blank + NONE], -1),
        count=jnp.concatenate([counts.count, blank], -1),
    )
    while (chains := len(counts.samples)) > 1:
        half = chains // 2
        one, other, rest = (
            jax.tree.map(lambda leaf, part=part: leaf[part], counts)
            for part in (slice(half), slice(half, 2 * half), slice(2 * half, None))
        )
        counts = jax.tree.map(lambda *parts: jnp.concatenate(parts), _both(one, other), rest)
    return jax.tree.map(lambda leaf: leaf[0], counts)


@jax.jit
@public
def effective_samples(counts: Stacked[LinkCounts]) -> Scalar:
    """How many independent samples one of these chains is worth, for its link probabilities.

    That is the sum of p (1 - p) over the links, divided by the sum of their variances between the chains. It needs two
    or more chains that began at independent samples of the posterior, or that have forgotten their start.
    """
    if len(_of_several_chains(counts).samples) < 2:
        raise InputError("effective_samples needs at least two chains")
    chains = len(counts.samples)
    mean = pooled_links(counts).probability
    excess = (counts.probability**2).sum(-1).mean(0) - (mean**2).sum(-1)
    return (mean * (1 - mean)).sum() / (jnp.maximum(excess, 0).sum() * chains / (chains - 1))


@public
def r_hat(trace: Any, groups: int | None = None) -> Floats:
    """The nested R-hat of a (chain, draw, ...) array, for each further entry (Margossian and others, 2024).

    It is near 1 if the chains have forgotten their starts, however short they are.

    Args:
        groups: into how many equal runs of consecutive chains they fall, each of which shared one start. By default
            each chain is a group, which gives the classic R-hat.
    """
    trace = jnp.asarray(trace) * 1.0
    if trace.ndim < 2:
        raise InputError(f"r_hat takes an array of (chain, draw, ...), not one of shape {trace.shape}")
    chains, draws, *rest = trace.shape
    groups = whole("groups", chains if groups is None else groups, 2)
    if chains % groups or chains * draws == groups:
        raise InputError(f"{chains} chains of {draws} draws do not make {groups} equal groups with several draws each")
    trace = trace.reshape(groups, -1, draws, *rest)
    means = trace.mean(2)
    among_chains = means.var(1, ddof=1) if chains > groups else 0.0
    within_chains = trace.var(2, ddof=1).mean(1) if draws > 1 else 0.0
    between = means.mean(1).var(0, ddof=1)
    return jnp.sqrt(1 + jnp.where(between > 0, between / jnp.mean(among_chains + within_chains, 0), 0.0))
