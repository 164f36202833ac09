"""A test of a user's move between the enumerated hypotheses of a tiny scene."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, softmax

from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import whole
from jtpmbm._inference.samplers.paper.local_moves import LocalMove, with_way_back
from jtpmbm._inference.samplers.paper.transitions import Proposer, Transitions
from jtpmbm._inference.samplers.paper.user_moves import Move
from jtpmbm._model.detections import Detections
from jtpmbm._model.schema import from_dict
from jtpmbm._posterior.association import from_next, to_tracks
from jtpmbm._posterior.building import build_scene
from jtpmbm._posterior.enumeration import enumerated
from jtpmbm._posterior.layout import NONE
from jtpmbm._posterior.pruning import Pruning
from jtpmbm._posterior.scene import Scene

_LEVEL = 1e-4
_TOLERANCE = 1e-5  # of a logarithm, which allows for a ratio in float32
_SURELY_SEEN = 40  # times that something is expected, for its absence to be no chance
_TILTS = (0.0, -2.0)  # at which every pair is tested. Further from 0, a sample shows too few acceptances.
_PAIR = ["start", "end"]
_FEWEST_DRAWS = 4000
_MOST_DRAWS = 40_000_000


class MoveCheck(NamedTuple):
    """What `check_move` found of a move that passed.

    Attributes:
        acceptance_rate: under the posterior.
        exact: whether every way of proposing was listed. The p-value is then 1.
        detects: about the smallest relative error that would have been found, if it were in all of the move's ratios.
    """

    p_value: float
    acceptance_rate: float
    exact: bool
    detects: float


def _tiny_scene() -> Scene:
    """Two objects so close together that many hypotheses are likely."""
    position = np.array([[0.0, 0.4], [0.3, -0.9], [1.1, 0.2], [0.8, -1.0], [2.2, -0.3], [2.7, 0.9], [3.4, -0.6]])
    scans = np.arange(4)
    detections = Detections(
        position=position,
        scan=np.array([0, 0, 1, 1, 2, 3, 3]),
        row=np.arange(7),
        time=1.0 * scans,
        period=1.0,
        clock="frame",
        label=scans,
    )
    model = from_dict(
        {
            "motion": {"noise_std": 0.5, "survival_probability": 0.9},
            "sensor": {"noise_std": 0.7, "detection_probability": 0.7},
            "clutter": {"rate": 1.0, "region": [[-6, 6], [-6, 6]]},
            "birth": {"weight": 0.4, "position": [0, 0], "position_std": 2.0, "velocity_std": 1.0},
        }
    )
    return build_scene(detections, model, Pruning.off())


def _ways(transitions: Transitions) -> pd.DataFrame:
    """The probability of each proposal from one hypothesis to another, for each log ratio that is stated with it."""
    ways = pd.DataFrame(transitions._asdict()).query("start != end and probability > 0")
    return ways.groupby([*_PAIR, "log_ratio"], as_index=False)["probability"].sum()


def _reversed(pairs: pd.DataFrame) -> pd.DataFrame:
    return pairs.rename(columns={"start": "end", "end": "start"})


def _tilts(ways: pd.DataFrame, listed: bool) -> pd.DataFrame:
    """Return, for each pair, the logs of the end's weight over the start's at which their balance is tested.

    A right ratio keeps the balance whatever the weights. The flows are linear in the ratio of the weights, except where
    a proposal begins to be rejected. So if all proposals are listed, those places and one beyond them are a proof.
    A tilt above zero is the opposite tilt of the reversed pair.
    """
    both = pd.concat([ways, _reversed(ways)])
    fixed = both[_PAIR].drop_duplicates().merge(pd.DataFrame({"tilt": _TILTS}), how="cross")
    if not listed:
        return fixed
    bends = both[_PAIR].assign(tilt=-both["log_ratio"].abs().round(7)).query("tilt > -700")
    beyond = bends.groupby(_PAIR, as_index=False)["tilt"].min().eval("tilt = tilt - 1")
    return pd.concat([fixed, bends, beyond]).drop_duplicates()


def _flows(transitions: Transitions) -> pd.DataFrame:
    """Return how much of the posterior goes `there` and `back`, for each pair of hypotheses and tilt of their weights.

    A right ratio makes the two equal. `mean`, `low` and `high` are of the log ratios stated for the way there.
    """
    ways = _ways(transitions)
    tilts = _tilts(ways, listed=transitions.draws is None)
    there = tilts.merge(ways, on=_PAIR)
    back = tilts.merge(_reversed(ways), on=_PAIR)
    there["there"] = there["probability"] * np.exp(np.minimum(there["log_ratio"] + there["tilt"], 0))
    back["back"] = back["probability"] * np.exp(np.minimum(back["log_ratio"], back["tilt"]))
    stated = {name: ("log_ratio", how) for name, how in (("mean", "mean"), ("low", "min"), ("high", "max"))}
    stated["proposed"] = "probability", "sum"
    one = there.groupby([*_PAIR, "tilt"]).agg(there=("there", "sum"), **stated)
    other = back.groupby([*_PAIR, "tilt"]).agg(
        back=("back", "sum"), **{f"back_{name}": how for name, how in stated.items()}
    )
    return one.join(other, how="outer").fillna({"there": 0, "back": 0, "proposed": 0, "back_proposed": 0}).reset_index()


def _surely_wrong(flows: pd.DataFrame, draws: int | None) -> pd.Series:
    """Return where the flows are surely wrong.

    In a sample, that takes a ratio that never varies, and whose inverse the way back is never seen to state.
    """
    if draws is None:
        slack = _TOLERANCE * (flows["there"] + flows["back"]) + 1e-12 * np.exp(flows["tilt"])
        return abs(flows["there"] - flows["back"]) > slack
    expected = draws * flows["proposed"] * np.exp(np.minimum(flows["low"], 0))
    mirrored = (-flows["low"]).between(flows["back_low"] - _TOLERANCE, flows["back_high"] + _TOLERANCE)
    return (flows["high"] - flows["low"] < _TOLERANCE) & (expected > _SURELY_SEEN) & ~mirrored


def _p_value(flows: pd.DataFrame, draws: int, traits: np.ndarray) -> float:
    """Return the p-value at one tilt: of the worst pair, of all pairs together, and of those along which one of the
    traits rises.
    """
    # No draw adds more than 1 to a flow, so its mean bounds its variance.
    excess, both = (draws * (flows["there"] + sign * flows["back"]).to_numpy() for sign in (-1, 1))
    rising = [
        *(traits[flows["end"]] - traits[flows["start"]] > 1e-9).T,
        (flows["mean"] > _TOLERANCE) | (flows["back_mean"] < -_TOLERANCE),
        np.ones(len(flows), bool),
    ]
    together = [(excess @ chosen) ** 2 / max(both @ chosen, 1) for chosen in rising]
    scores = np.r_[excess**2 / np.maximum(both, 1), together]
    tests = np.r_[np.full(len(excess), len(excess)), np.full(len(rising), len(rising))]
    return float(min((2 * tests * chdtrc(1, scores)).min(), 1.0))


def _complaint(scene: Scene, following: np.ndarray, pair: pd.Series) -> str:
    start, end = (to_tracks(scene, from_next(following[int(pair[name])])) for name in ("start", "end"))
    with np.errstate(divide="ignore"):
        right = np.log(pair["back_proposed"]) - np.log(pair["proposed"])
    return (
        f"from the tracks {start} to {end} it states a log ratio of {pair['mean']:.4g}, "
        f"and back {pair['back_mean']:.4g}; log q(back) - log q(there) is about {right:.4g}"
    )


def check_move(
    move: Move | LocalMove, scene: Scene | None = None, *, draws: int = 1_600_000, seed: int = 0
) -> MoveCheck:
    """Raise an AssertionError unless the move's ratio is right between all hypotheses of a tiny scene.

    For a `LocalMove` that draws by `integer` and `pick`, every choice is followed, and any error above 1e-5 is found.
    Other moves are sampled from each hypothesis. Ratios that are not each other's inverse are then still found
    surely, and other errors by tests at the level 1e-4. It cannot find a fault that only a larger scene shows.

    Args:
        scene: of at most 9 detections; by default one of 7 in which two objects are easily confused.
        draws: the proposals of a sample, from all hypotheses together.
    """
    scene = _tiny_scene() if scene is None else jax.device_get(scene)
    move = with_way_back(move) if isinstance(move, LocalMove) else move
    draws = whole("draws", draws, _FEWEST_DRAWS, _MOST_DRAWS)
    if scene.steps.modes:
        raise InputError("check_move cannot use motion modes; give a scene whose model has none")
    following, log_weights = enumerated(scene)
    with in_precision():
        proposer = Proposer(move, scene, following)
        key = jax.random.key(whole("seed", seed, 0))
        transitions = proposer.listed() or proposer.sampled(key, -(-draws // len(following)))
    possible = np.isfinite(log_weights)
    transitions = transitions._replace(
        end=np.where(possible[transitions.start] & possible[transitions.end], transitions.end, transitions.start)
    )
    moves = transitions.start != transitions.end
    log_weights = np.maximum(log_weights, -1e300)
    if np.isnan(transitions.log_ratio[moves & (transitions.probability > 0)]).any():
        raise AssertionError("the move's log ratio can be NaN")
    chance = np.exp(
        np.minimum(
            np.nan_to_num(transitions.log_ratio) + log_weights[transitions.end] - log_weights[transitions.start], 0
        )
    )
    if not (accepted := float((moves * chance * transitions.probability) @ softmax(log_weights)[transitions.start])):
        raise AssertionError("the move was never accepted, so it cannot be checked on this scene")
    flows = _flows(transitions)
    p_value = 1.0
    detects = _TOLERANCE
    wrong = _surely_wrong(flows, transitions.draws)
    if transitions.draws:
        linked = following != NONE
        tracks = linked.sum(1) - np.take_along_axis(linked, following, 1).sum(1)
        traits = np.c_[linked.sum(1), tracks, log_weights]
        p_value = min(
            len(_TILTS) * min(_p_value(part, transitions.draws, traits) for _, part in flows.groupby("tilt")), 1.0
        )
        even = transitions.draws * flows.query("tilt == 0")["there"].sum()
        detects = float(np.sqrt(4 * chdtri(1, _LEVEL / 10 / len(_TILTS)) / even))
    if wrong.any() or p_value < _LEVEL:
        worst = (abs(flows["there"] - flows["back"]) * (wrong | ~wrong.any()) * (flows["proposed"] > 0)).idxmax()
        raise AssertionError(f"the move changes the posterior: {_complaint(scene, following, flows.loc[worst])}")
    return MoveCheck(p_value, accepted, exact=transitions.draws is None, detects=detects)
