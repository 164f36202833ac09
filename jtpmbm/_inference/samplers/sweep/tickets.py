"""Who is visited next at a scan: each open head holds tickets, as many as its proposals weigh.

Most of those would propose what the head has already. So it first gets only the others. Once an exchange changes it,
these are void, and it gets all. Visits come at random times, at a rate in proportion to the tickets. So leaving out
some that would change nothing does not change the chain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Int

from jtpmbm._base.arrays.draws import last_at_most
from jtpmbm._base.arrays.loops import put
from jtpmbm._base.arrays.types import Array, Flag, Index
from jtpmbm._posterior.layout import NONE


class Tickets(NamedTuple):
    """Runs of tickets, at most two for each head."""

    head: Int[Array, " run"]
    before: Int[Array, " run"]  # how many tickets the earlier runs have
    runs: Index
    total: Index
    first_runs: Index  # those that were given out before any exchange
    changed: Int[Array, " detection"]  # the last scan at which it got a second run

    def holder(self, ticket: Index, scan: Index) -> tuple[Index, Index, Flag, Flag]:
        """Return the head, the ticket's place in its run, whether that is a first run, and whether it is void."""
        run = last_at_most(self.before, 0, self.runs, ticket)
        head = self.head[run]
        is_first = run < self.first_runs
        return head, ticket - self.before[run], is_first, is_first & (self.changed[head] == scan)

    def issued(self, head: Index, count: Index) -> "Tickets":
        return self._replace(
            head=put(self.head, self.runs, head, count > 0),
            before=put(self.before, self.runs, self.total, count > 0),
            runs=self.runs + (count > 0),
            total=self.total + count,
        )

    def reissued(self, head: Index, count: Index, scan: Index) -> "Tickets":
        """Give a second run to a head that has none. A count of 0 changes nothing."""
        return self.issued(head, count)._replace(changed=put(self.changed, head, scan, count > 0))


def no_tickets(size: int) -> Tickets:
    zero = jnp.int32(0)
    runs = jnp.zeros(2 * size, jnp.int32)
    return Tickets(runs, runs, zero, zero, zero, changed=jnp.full(size, NONE, jnp.int32))
