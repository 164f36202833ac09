"""Stone Soup's unscented trackers, smoothed, under the true model of a simulated scene."""

from datetime import datetime, timedelta
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDAwithEHM2
from stonesoup.functions import gm_reduce_single
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.models.transition.nonlinear import ConstantTurn
from stonesoup.predictor.kalman import UnscentedKalmanPredictor
from stonesoup.smoother.kalman import UnscentedKalmanSmoother
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.types.track import Track
from stonesoup.types.update import GaussianStateUpdate
from stonesoup.updater.kalman import UnscentedKalmanUpdater

import jtpmbm

START = datetime(2000, 1, 1)


class Setting(NamedTuple):
    associator: str  # GNN or JPDA
    gate: float  # in standard deviations
    patience: int  # how many of the last ten looks may be misses


SETTINGS = [Setting(*values) for values in product(("GNN", "JPDA"), (3.0, 4.0), (2, 3, 5))]


class _Scene:
    """The model and the detections in Stone Soup's terms. Its state is x, vx, y, vy, and any rate of turn."""

    def __init__(self, model: jtpmbm.Model) -> None:
        self.model, density = model, model.motion.noise_std**2
        self.further = [model.motion.turn_rate_std**2] if isinstance(model.motion, jtpmbm.CoordinatedTurn) else []
        self.motion = (
            ConstantTurn(np.full(2, density), model.motion.turn_rate_noise_std**2)
            if self.further
            else CombinedLinearGaussianTransitionModel([ConstantVelocity(density)] * 2)
        )
        self.sensors: list[Any] = [
            Cartesian2DToBearing(
                4, (0, 2), np.radians([[model.sensor.bearing_std]]) ** 2, translation_offset=post.position[:, None]
            )
            for post in model.source
        ] or [LinearGaussian(4 + len(self.further), (0, 2), model.sensor.noise_std**2 * np.eye(2))]
        volume = np.radians(np.diff(model.source[0].field_of_view)) if model.source else np.diff(model.clutter.region)
        self.clutter_density = model.clutter.rate / volume.prod()

    def look(self, table: pd.DataFrame, now: datetime) -> tuple[int, set[Detection]]:
        """Return the sensor whose turn it is, and its detections."""
        if not self.model.source:
            places = table[["x", "y"]].dropna().to_numpy()
            return 0, {Detection(place, now, measurement_model=self.sensors[0]) for place in places}
        post = [source.name for source in self.model.source].index(table["sensor"].iloc[0])
        angles = np.radians(90 - table["bearing"].dropna())
        return post, {Detection([Bearing(angle)], now, measurement_model=self.sensors[post]) for angle in angles}

    def _crossings(self, unused: list[set[Detection]], gate: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """Where one unused bearing of every post meets within the gate, with the covariance of that place."""
        posts, found, taken = np.array([post.position for post in self.model.source]), [], set()
        for rays in product(*unused):
            angle = np.array([float(ray.state_vector[0, 0]) for ray in rays])
            across = np.c_[-np.sin(angle), np.cos(angle)]
            place = np.linalg.lstsq(across, (across * posts).sum(1))[0]
            across /= np.linalg.norm(place - posts, axis=1)[:, None] * np.radians(self.model.sensor.bearing_std)
            place, miss = np.linalg.lstsq(across, (across * posts).sum(1))[:2]
            ahead = ((place - posts) * np.c_[np.cos(angle), np.sin(angle)]).sum(1).min() > 0
            if ahead and miss.size and miss[0] < gate**2:
                found.append((miss[0], place, np.linalg.inv(across.T @ across), rays))
        chosen = []
        for _, place, covariance, rays in sorted(found, key=lambda crossing: crossing[0]):
            if taken.isdisjoint(rays):
                taken.update(rays)
                chosen.append((place, covariance))
        for rays in unused:
            rays -= taken
        return chosen

    def new_tracks(self, unused: list[set[Detection]], gate: float, now: datetime) -> list[Track]:
        places = (
            self._crossings(unused, gate)
            if self.model.source
            else [(np.ravel(detection.state_vector), self.sensors[0].covar()) for detection in unused[0]]
        )
        tracks = []
        for place, error in places:
            covariance = np.diag([0, 1, 0, 1] * np.array(self.model.initial[0].velocity_std ** 2))
            covariance = np.diag(np.r_[np.diag(covariance), self.further])
            covariance[:3:2, :3:2] = error
            mean = np.r_[place[0], 0, place[1], 0, np.zeros(len(self.further))]
            tracks.append(Track([GaussianStatePrediction(mean, covariance, timestamp=now)]))
        return tracks


def _updated(updater: Any, found: Any) -> tuple[Any, Detection | None]:
    """Return a track's next state, and the detection that it took or most likely took."""
    if isinstance(found, SingleHypothesis):
        return (updater.update(found), found.measurement) if found else (found.prediction, None)
    states = [updater.update(hypothesis) if hypothesis else hypothesis.prediction for hypothesis in found]
    weights = np.array([float(hypothesis.probability) for hypothesis in found])
    means, covariances = (
        StateVectors([state.state_vector for state in states]),
        np.dstack([state.covar for state in states]),
    )
    likeliest = found[int(weights.argmax())]
    state = GaussianStateUpdate(
        *gm_reduce_single(means, covariances, weights), hypothesis=likeliest, timestamp=states[0].timestamp
    )
    return state, likeliest.measurement if likeliest else None


def unscented_tracks(drawn: jtpmbm.Simulation, setting: Setting) -> pd.DataFrame:
    """Return the smoothed tracks, each up to its last detection, with its number of detections as `hits`."""
    scene = _Scene(drawn.model)
    predictor, updater = UnscentedKalmanPredictor(scene.motion), UnscentedKalmanUpdater(None)
    chances = scene.clutter_density, drawn.model.sensor.detection_probability, 1 - np.exp(-(setting.gate**2) / 2)
    associator = (
        GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=setting.gate))
        if setting.associator == "GNN"
        else JPDAwithEHM2(PDAHypothesiser(predictor, updater, *chances))
    )
    hits: dict[Track, list[bool]] = {}
    alive: set[Track] = set()
    unused: list[set[Detection]] = [set() for _ in scene.sensors]  # of each sensor's last scan
    for frame, table in drawn.detections.groupby("frame"):
        now = START + timedelta(seconds=frame)
        sensor, unused[sensor] = scene.look(table, now)
        for track, found in (associator.associate(alive, set(unused[sensor]), now) if alive else {}).items():
            state, taken = _updated(updater, found)
            track.append(state)
            hits[track].append(taken is not None)
            unused[sensor].discard(taken)
        # A track is ended by many recent misses, or by two at its very start.
        alive = {
            track
            for track in alive
            if hits[track][-10:].count(False) <= setting.patience and hits[track][1:3] != [False] * 2
        }
        for track in scene.new_tracks(unused, setting.gate, now):
            alive.add(track)
            hits[track] = [True]
    rows = []
    for number, (track, seen) in enumerate(hits.items()):
        if sum(seen) > 2:
            states = UnscentedKalmanSmoother(scene.motion).smooth(Track(track.states[: np.flatnonzero(seen)[-1] + 1]))
            rows += [
                (number, (state.timestamp - START).seconds, *state.state_vector[:3:2, 0], sum(seen)) for state in states
            ]
    table = pd.DataFrame(rows, columns=["track_id", "frame", "x", "y", "hits"])
    return table.drop_duplicates(["track_id", "frame"], keep="last")
