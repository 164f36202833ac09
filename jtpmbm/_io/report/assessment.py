"""Whether to trust a result, in words that need no manual."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

_MANY_WRONG = 0.05  # of the tracks' links


class Assessment(NamedTuple):
    level: str  # "good", "fair" or "poor"
    headline: str
    reasons: list[str]


def _of_links(made: pd.DataFrame) -> str:
    wrong = (1 - made["probability"]).sum()
    count = "fewer than one" if wrong < 1 else f"about {wrong:,.0f} ({100 * wrong / len(made):.2g}%)"
    return f"If the model is right, {count} of the tracks' {len(made):,} links should be wrong."


def _above_the_aim(diagnostics: Mapping[str, Any]) -> str:
    """Return the words for the links whose Monte Carlo error is too large; none if there are no such links."""
    aim = diagnostics.get("link_error")
    if not (count := diagnostics.get("rough_links" if aim is None else "links_above_link_error")):
        return ""
    links = "1 link has" if count == 1 else f"{count:,} links have"
    return f"{links} a probability whose error is {'large' if aim is None else f'above the aim of {aim:.2g}'}"


def _of_method(summary: Mapping[str, Any], has_links: bool) -> str:
    diagnostics = summary["diagnostics"]
    if not has_links:
        return "This method gives one answer and no probabilities, so it cannot say where it is in doubt."
    if summary.get("approximate"):
        return "This quick method's probabilities are approximate, and tend to be too sure."
    if diagnostics.get("chains_agree") is None or summary["chains"] < 2:
        return "There were too few chains or samples to check the probabilities against each other."
    if not diagnostics["chains_agree"]:
        return (
            f"The {summary['chains']} chains, which are separate searches, disagree on some links. Run more iterations."
        )
    if rough := _above_the_aim(diagnostics):
        return f"The {summary['chains']} chains, which are separate searches, agree on most links, but {rough}."
    return f"The {summary['chains']} chains, which are separate searches, agree on the links' probabilities."


def assess(summary: Mapping[str, Any], made: pd.DataFrame, has_links: bool, warnings: Sequence[str]) -> Assessment:
    """`made` has the tracks' links with their probabilities."""
    if not summary["tracks"]:
        return Assessment("poor", "No tracks were found.", [])
    reasons = [*([_of_links(made)] if has_links and len(made) else []), _of_method(summary, has_links)]
    if summary["cut_short"] or summary["diagnostics"].get("chains_agree") is False:
        return Assessment("poor", "Do not rely on this result yet.", reasons)
    if warnings:
        return Assessment("fair", "Read the warnings before you rely on this result.", reasons)
    if summary.get("approximate") or not summary["diagnostics"].get("chains_agree") or summary["chains"] < 2:
        return Assessment("fair", "Nothing looks wrong, but this run could check little.", reasons)
    if made["probability"].mean() < 1 - _MANY_WRONG:
        return Assessment("fair", "The run is sound, but the detections leave many links in doubt.", reasons)
    return Assessment("good", "No sign of trouble was found.", reasons)


def explain_chains(diagnostics: Mapping[str, Any]) -> str:
    """Return what the figures of the chains' traces mean."""
    words = (
        "A chain's log weight says how well its tracks explain the detections. Samples from the grey part were kept."
    )
    if (r_hat := diagnostics.get("log_weight", {}).get("r_hat")) is None:
        return words
    words += f" R-hat is {r_hat:.2f}; it is near 1 where the chains have had time to cover the same range."
    if r_hat <= 1.1 or not diagnostics.get("chains_agree"):
        return words
    if rough := _above_the_aim(diagnostics):
        return f"{words} Short chains often stay above that. Here {rough}; more iterations would lower it."
    return f"{words} Short chains often stay above that, which does no harm here: the check on each link was passed."
