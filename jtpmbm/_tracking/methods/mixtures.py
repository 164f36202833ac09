"""The forms in which a user can give move probabilities."""

import json
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.storage.formats import check_format
from jtpmbm._base.storage.text import PathLike, decode, read_bytes
from jtpmbm._inference.samplers.paper.mixture import PAPER_MIXTURES
from jtpmbm._tracking.methods.sampler import CHAINS

TUNING_FORMAT = 1


def _tuned(path: PathLike) -> Any:
    text = decode(read_bytes(path), str(path))[0]
    try:
        values = dict(json.loads(text))
    except (ValueError, TypeError):
        values = {}
    check_format(values.get("format", TUNING_FORMAT), TUNING_FORMAT, path)
    if "move_probabilities" not in values:
        raise InputError(f"{path} is not JSON with move_probabilities, as tune writes it")
    numbers = values.get("schedule") or values["move_probabilities"]
    try:
        by_name = dict(zip(values["moves"], np.transpose(numbers), strict=True)) if "moves" in values else numbers
    except (TypeError, ValueError):
        raise InputError(f"{path} must have one of its moves for each of its move_probabilities") from None
    return {"schedule": by_name} if values.get("schedule") else by_name


def given_probabilities(given: Any) -> Any:
    """Return what a file or a text stands for. Any other form stays as it is."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and given.endswith(".json")):
        return _tuned(given)
    return (PAPER_MIXTURES.get(given) or given.split(",")) if isinstance(given, str) else given


def mixtures(given: Any, names: Sequence[str], hint: str = "") -> np.ndarray:
    """Return the given move probabilities, normalised, as (mixture, move)."""
    if isinstance(given, dict) and set(given) != set(names):
        raise InputError(
            f"move_probabilities are for {', '.join(map(str, given))}, but this run's moves are {', '.join(names)}"
        )
    try:
        values = np.asarray([given[name] for name in names], float).T if isinstance(given, dict) else given
        values = np.atleast_2d(np.asarray(values, float))
    except (TypeError, ValueError):
        values = np.zeros((1, 0))
    if values.shape[1:] != (len(names),) or not (
        np.isfinite(values).all() and values.min() >= 0 and values.sum(1).all()
    ):
        raise InputError(
            f"move_probabilities must be {len(names)} numbers, for {', '.join(names)}; none negative, not all 0{hint}"
        )
    return values / values.sum(1, keepdims=True)


def for_each_chain(rows: np.ndarray, chains: int | None) -> list[np.ndarray]:
    """One mixture serves all chains. Several are one for each."""
    chains = chains or (CHAINS if len(rows) == 1 else len(rows))
    if len(rows) not in (1, chains):
        raise InputError(f"move_probabilities has {len(rows)} rows for {chains} chains")
    return list(np.broadcast_to(rows, (chains, rows.shape[1])))
