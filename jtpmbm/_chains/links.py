"""The links' probabilities from all chains, each with its Monte Carlo error."""

from collections.abc import Sequence
from typing import NamedTuple

from scipy.sparse import csr_array

from jtpmbm._chains.record import Batch, Record, count_links


class Links(NamedTuple):
    probability: csr_array  # (detection, detection)
    error: csr_array | None  # the standard error; None where there is nothing to compare


def _variance(batches: Sequence[Batch], probability: csr_array) -> csr_array:
    """Of the mean of batches that are taken to be independent."""
    squares = sum((links / states - probability).power(2) * states for links, states in batches)
    return squares / (sum(states for _, states in batches) * (len(batches) - 1))


def link_probabilities(records: Sequence[Record]) -> Links:
    """If no sample was kept yet, the chains' present states stand in for them.

    The error is the larger of those that the batches and the whole chains show. The first is the steadier, but falls
    short for a link that hardly changes within a chain.
    """
    batches = [batch for record in records for batch in record.batches.values()]
    chains = [
        Batch(record.links, record.kept) if batches else Batch(count_links(record.current[None]), 1)
        for record in records
    ]
    probability = sum((links for links, _ in chains[1:]), chains[0].links).astype(float)
    # Multiplying by the reciprocal, as sparse division does, could give a little over 1.
    probability.data /= sum(states for _, states in chains)
    variances = [_variance(each, probability) for each in (batches, chains) if len(each) > 1]
    return Links(probability, variances[0].maximum(variances[-1]).sqrt() if variances else None)
