"""The links' probabilities from all chains, each with its Monte Carlo error."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jtpmbm._inference.chains.record import Record, by_rows, count_divisions


class Links(NamedTuple):
    probability: csr_array  # (detection, detection)
    error: csr_array | None  # the standard error; None where there is nothing to compare


def _variance(parts: Sequence[tuple[csr_array, Any]], total: csr_array, states: Any, count: Any) -> csr_array:
    """Return the variance of the mean of `count` parts that are taken to be independent.

    Each has its counts, and its number of states.
    """
    squares = sum(by_rows(links.astype(float).power(2), samples) for links, samples in parts)
    excess = squares - by_rows(total.astype(float).power(2), states)
    return by_rows(excess.maximum(0), states * (count - 1.0))


def link_probabilities(records: Sequence[Record]) -> Links:
    """Return the links' probabilities and errors.

    If no sample was kept yet, the chains' present states stand in for them.

    The error is the larger of those that the batches and the whole chains show. The first is the steadier, but falls
    short for a link that hardly changes within a chain.
    """
    batches = [batch for record in records for batch in record.batches.values()]
    states, count = records[0].counted
    chains = [(record.links, states) if batches else (record.links_in(record.current[None]), 1) for record in records]
    total = sum((links for links, _ in chains[1:]), chains[0][0])
    states = chains[0][1] * len(records)
    splits = (batches, count * len(records)), (chains, len(records))
    variances = [_variance(parts, total, states, count) for parts, count in splits if len(parts) > 1]
    return Links(by_rows(total, states), variances[0].maximum(variances[-1]).sqrt() if variances else None)


def division_probabilities(records: Sequence[Record]) -> csr_array | None:
    """Return the divisions' probabilities as (detection, option), or None unless objects divide.

    The present states stand in here too.
    """
    if (daughters := records[0].daughters) is None:
        return None
    if not records[0].batches:
        return by_rows(
            count_divisions(np.array([record.current for record in records]), daughters.shape[1]), len(records)
        )
    total = reduce(add, (record.divisions for record in records))
    return by_rows(total, records[0].counted[0] * len(records))
