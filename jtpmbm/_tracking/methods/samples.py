"""From the chains' records to findings."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jtpmbm._inference.chains.diagnostics import diagnose, stuck_chains
from jtpmbm._inference.chains.links import division_probabilities, link_probabilities
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.record import Record
from jtpmbm._tracking.methods.findings import Findings


def _traces(plan: Plan, records: Sequence[Record]) -> pd.DataFrame:
    state, log_weight, tracks = np.concatenate([record.trace for record in records]).T
    return pd.DataFrame(
        {
            "chain": np.repeat(np.arange(len(records)), len(records[0].trace)),
            "iteration": np.minimum(state.astype(np.int64) * plan.per_round, plan.all_iterations),
            "log_weight": log_weight,
            "tracks": tracks.astype(np.int64),
            "kept": (state >= plan.kept.start) & (state < plan.kept.stop),
        }
    )


def chain_findings(move_names: Sequence[str], plan: Plan, records: Sequence[Record], seconds: float) -> Findings:
    """Return what the chains found.

    If the run stopped before any sample was kept, the chains' present states stand in for them.

    If it stopped with some chains ahead of the others, the larger of the two parties counts.
    """
    ((seen, level),) = Counter(record.seen for record in records if record.seen).most_common(1)
    doubts = [f"{len(records) - level:,} of {len(records):,} chains were not level with the others, and are left out"]
    doubts = doubts * (level < len(records))
    records = [record for record in records if record.seen == seen]
    plan = plan.extended(records[0].extensions)
    stuck = stuck_chains(plan, records)
    sound = [record for i, record in enumerate(records) if i not in stuck]
    links = link_probabilities(sound)
    diagnostics, doubt = diagnose(plan, records, links)
    samples = [sample for record in sound for sample in record.stored] or [record.current for record in sound]
    counts = np.sum([record.moves for record in records], axis=0).T.tolist()
    names = ("proposals", "acceptances", "links_changed")
    moves = {move: dict(zip(names, tally, strict=True)) for move, tally in zip(move_names, counts, strict=True)}
    cut_short = records[0].seen <= plan.rounds
    return Findings(
        best=max(records, key=lambda record: record.best_log_weight).best,
        seconds=seconds,
        iterations=min((records[0].seen - 1) * plan.per_round, plan.all_iterations),
        chains=len(records),
        cut_short=cut_short,
        hypotheses=samples,
        links=links.probability,
        link_errors=links.error,
        divisions=division_probabilities(sound),
        samples=samples,
        sampled_chains=len(sound),
        traces=_traces(plan, records),
        summary={"diagnostics": diagnostics, "moves": moves},
        doubts=[*doubts, doubt] if doubt and not cut_short else doubts,
    )
