"""Whether the chains agree with each other, and how many independent samples they are worth."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from jtpmbm._inference.chains.links import Links
from jtpmbm._inference.chains.plan import Plan
from jtpmbm._inference.chains.record import Record, by_rows

_FEWEST_DRAWS = 8
_STUCK = 10.0  # in log weight
_ROUGH, _ROUGH_SHARE = 0.1, 0.05  # a Monte Carlo error, and the share of the links that may have it
_DISPUTE = 0.9  # a difference of probabilities


def statistics_library() -> Any:
    """Import and return ArviZ's statistics, which takes about a second."""
    from arviz_stats.base import array_stats

    return array_stats


def _statistics(draws: np.ndarray) -> dict[str, float | None]:
    """Rank-normalised split R-hat, with its folded half, and bulk ESS of (chain, draw). None where not finite."""
    if draws.shape[1] < _FEWEST_DRAWS:
        return {"r_hat": None, "ess": None}
    if np.ptp(draws) == 0:
        return {"r_hat": 1.0, "ess": float(draws.size)}
    # The two halves of a single chain still tell whether it drifts.
    compared = draws if len(draws) > 1 else draws[:, : draws.size // 2 * 2].reshape(2, -1)
    array_stats = statistics_library()
    with np.errstate(all="ignore"):
        statistics = {"r_hat": array_stats.rhat(compared), "ess": array_stats.ess(draws)}
    return {name: float(value) if np.isfinite(value) else None for name, value in statistics.items()}


def _disputed_links(records: Sequence[Record]) -> int:
    """How many links one chain nearly always holds and another nearly never."""
    shares = [by_rows(record.links, record.counted[0]) for record in records]
    spread = reduce(lambda a, b: a.maximum(b), shares) - reduce(lambda a, b: a.minimum(b), shares)
    return int((spread.data > _DISPUTE).sum())


def _kept_traces(plan: Plan, records: Sequence[Record]) -> np.ndarray:
    """Return the traces for as long as every part was swept.

    One that sleeps adds a constant, by which the chains would seem to differ.
    """
    trace = np.stack([record.trace for record in records])
    swept = records[0].counted[0] if records[0].awake_for is not None else len(plan.kept)
    return trace[:, (trace[0, :, 0] >= plan.kept.start) & (trace[0, :, 0] < plan.kept.start + np.min(swept))]


def stuck_chains(plan: Plan, records: Sequence[Record]) -> list[int]:
    """Return the chains in a mode so much poorer than another chain's that it has no share of the posterior to speak
    of.
    """
    log_weight = _kept_traces(plan, records)[..., 1]
    if log_weight.shape[1] < _FEWEST_DRAWS:
        return []
    shortfall = log_weight.mean(1).max() - log_weight.mean(1)
    spread = np.median(log_weight.std(1))
    return np.flatnonzero(shortfall > max(_STUCK, 3 * spread)).tolist()


def _rough_links(links: Links) -> int:
    return 0 if links.error is None else int((links.error.data > _ROUGH).sum())


def are_rough(links: Links) -> bool:
    """Return whether so many links have a large Monte Carlo error that the user is warned."""
    return bool(_rough_links(links) > _ROUGH_SHARE * links.probability.sum())


def _against_the_aim(aim: float, errors: np.ndarray) -> dict[str, float]:
    return {"link_error": aim, "links_above_link_error": int((errors > aim).sum())}


def diagnose(plan: Plan, records: Sequence[Record], links: Links) -> tuple[dict[str, Any], str | None]:
    """The diagnostics of all chains, and a warning if many of the links' probabilities are rough.

    R-hat has no say in that: one slow link among thousands can raise it, and it cannot tell which.
    """
    kept = _kept_traces(plan, records)
    stuck = stuck_chains(plan, records)
    # Rounding keeps the last bits of equal weights from being ranked.
    draws = {"log_weight": kept[..., 1].round(6), "tracks": kept[..., 2]}
    errors = np.zeros(0) if links.error is None else links.error.data
    count = links.probability.sum()
    rough = _rough_links(links)
    doubts = []
    if are_rough(links):
        doubts.append(f"{rough:,} of about {count:,.0f} links have a Monte Carlo error above {_ROUGH}")
    if 2 * len(stuck) >= len(records):
        doubts.append(f"{len(stuck)} of {len(records)} stuck in a far poorer mode and left out")
    enough = kept.shape[1] >= _FEWEST_DRAWS
    statistics = {name: _statistics(values) for name, values in draws.items()} | {
        "kept_samples": records[0].kept,
        "rough_links": rough,
        **({} if plan.link_error is None else _against_the_aim(plan.link_error, errors)),
        "largest_link_error": float(errors.max(initial=0)),
        "disputed_links": _disputed_links(records),
        "stuck_chains": stuck,
        "chains_agree": enough and not doubts,
    }
    if not enough:
        return statistics, "too few samples were kept to judge the link probabilities; run more iterations"
    warning = f"the chains disagree ({'; '.join(doubts)}), so link probabilities are rough; run more iterations"
    return statistics, warning if doubts else None
