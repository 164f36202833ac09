"""Other trackers on the 100,000-detection scene. Needs the extra [benchmark].

Each peer is given the true model where it takes one. Its gate and its shortest track are tuned against the truth of
the first scans.
"""

import time
import warnings
from collections.abc import Callable
from datetime import datetime, timedelta
from itertools import product

import numpy as np
import pandas as pd
from measure import link_f1, parser, show

import jtpmbm

TUNING_SCANS = 40


def with_trackpy(detections: pd.DataFrame, reach: float) -> pd.DataFrame:
    import trackpy

    trackpy.quiet()
    return trackpy.link(detections, reach, memory=2).rename(columns={"particle": "track_id"})


def with_laptrack(detections: pd.DataFrame, reach: float) -> pd.DataFrame:
    from laptrack import LapTrack

    tracker = LapTrack(cutoff=reach**2, gap_closing_cutoff=(2 * reach) ** 2, gap_closing_max_frame_count=3)
    return tracker.predict_dataframe(detections, ["x", "y"], only_coordinate_cols=False)[0].reset_index(drop=True)


def with_stonesoup(detections: pd.DataFrame, reach: float) -> pd.DataFrame:
    """Global nearest neighbour with a Kalman filter, and a k-d tree to find the candidates."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.dataassociator.tree import DetectionKDTreeMixIn
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import SimpleMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.tracker.simple import MultiTargetTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.update import Update
    from stonesoup.updater.kalman import KalmanUpdater

    class Associator(DetectionKDTreeMixIn, GNNWith2DAssignment):
        pass

    sensor = LinearGaussian(4, (0, 2), np.eye(2))
    predictor, updater = (
        KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.09)] * 2)),
        KalmanUpdater(sensor),
    )
    hypothesiser = DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=reach)
    associator = Associator(hypothesiser=hypothesiser, predictor=predictor, updater=updater, max_distance=30.0)
    initiator = SimpleMeasurementInitiator(GaussianState(np.zeros((4, 1)), np.diag([0.0, 4, 0, 4])), sensor)
    scans = []
    for frame, scan_rows in detections.groupby("frame"):
        now = datetime(2000, 1, 1) + timedelta(seconds=frame)
        points = scan_rows[["x", "y", "row"]].itertuples(index=False)
        scans.append(
            (now, {Detection([x, y], now, measurement_model=sensor, metadata={"row": row}) for x, y, row in points})
        )
    tracks = set()
    for _, alive in MultiTargetTracker(initiator, UpdateTimeStepsDeleter(4), scans, associator, updater):
        tracks |= alive
    updates = [(i, state) for i, track in enumerate(tracks) for state in track if isinstance(state, Update)]
    return pd.DataFrame(
        [(i, state.hypothesis.measurement.metadata["row"]) for i, state in updates], columns=["track_id", "row"]
    )


PEERS: dict[str, tuple[Callable[[pd.DataFrame, float], pd.DataFrame], list[float]]] = {
    "trackpy": (with_trackpy, [8, 11, 14]),
    "laptrack": (with_laptrack, [8, 11, 14]),
    "Stone Soup": (with_stonesoup, [4, 5]),
}


def long_enough(tracks: pd.DataFrame, shortest: int) -> pd.DataFrame:
    """Rows are in order of time."""
    return tracks[tracks.groupby("track_id")["row"].transform("size") >= shortest].sort_values("row")


def main() -> None:
    parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    scene = jtpmbm.simulate("crowd")
    detections, began = scene.detections.assign(row=scene.detections.index), time.process_time()
    tracks = jtpmbm.track(scene.detections, scene.model).tracks
    rows = [{"tracker": "jtpmbm", "CPU seconds": time.process_time() - began, "link F1": link_f1(scene.truth, tracks)}]
    early, truth = (table[table["frame"] <= TUNING_SCANS] for table in (detections, scene.truth))
    for name, (peer, reaches) in PEERS.items():
        tried = {reach: peer(early, reach) for reach in reaches}
        reach, shortest = max(
            product(reaches, [2, 3, 4]), key=lambda pair: link_f1(truth, long_enough(tried[pair[0]], pair[1]))
        )
        began = time.process_time()
        tracks = long_enough(peer(detections, reach), shortest)
        seconds = time.process_time() - began
        rows.append(
            {
                "tracker": name,
                "CPU seconds": seconds,
                "link F1": link_f1(scene.truth, tracks),
                "gate": reach,
                "shortest": shortest,
            }
        )
        show(f"{len(detections):,} detections", rows)


if __name__ == "__main__":
    main()
