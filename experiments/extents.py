"""Objects that give several detections in a scan, and objects that travel side by side, with no model given.

The scenes are not drawn from the package's own model: hulls turn with their boats, and pieces come in runs.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measure import link_f1, parser, show
from scipy.cluster.hierarchy import fclusterdata

import jtpmbm

SITUATIONS = "double_boxes", "broken_bodies", "hulls", "shifted_sensor", "radar_sweep"
RADII = 4.0, 6.0, 8.0, 11.0, 15.0
Scene = tuple[pd.DataFrame, pd.DataFrame]  # the detections with their `object`, and the truth


def _paths(rng: np.random.Generator, count: int, scans: int, passing: float | None = None) -> np.ndarray:
    """(object, scan) as complex numbers. With `passing`, pairs meet half way at about this distance."""
    start = 3 * np.exp(2j * np.pi * rng.random((count, 1)))
    path = np.cumsum(start + np.cumsum(rng.normal(0, 0.1, (count, scans, 2)) @ [1, 1j], 1), 1)
    middle = rng.uniform(0, 400, (count, 2)) @ [1, 1j]
    if passing is not None:
        middle[1::2] = middle[::2] + passing * np.exp(2j * np.pi * rng.random(count // 2))
    return path - path[:, [scans // 2]] + middle[:, None]


def _scene(rng: np.random.Generator, path: np.ndarray, owner: Any, frame: Any, place: Any, clutter: float) -> Scene:
    false = rng.poisson(clutter * path.shape[1])
    place = np.r_[place, rng.uniform(-100, 500, (false, 2)) @ [1, 1j]]
    table = pd.DataFrame(
        {"frame": np.r_[frame, rng.integers(path.shape[1], size=false)], "x": place.real, "y": place.imag}
    )
    table = table.assign(object=np.r_[owner, np.full(false, -1)]).iloc[rng.permutation(len(table))]
    track, scan = np.indices(path.shape).reshape(2, -1)
    truth = pd.DataFrame({"track_id": track, "frame": scan, "x": path.real.ravel(), "y": path.imag.ravel()})
    return table.sort_values("frame", kind="stable", ignore_index=True), truth


def _noise(rng: np.random.Generator, std: float, count: int) -> np.ndarray:
    return rng.normal(0, std, (count, 2)) @ [1, 1j]


def hulls(rng: np.random.Generator, returns: float = 4, passing: float | None = None) -> Scene:
    """Returns from anywhere on hulls that are 6 to 12 long and a third as wide."""
    path = _paths(rng, 6, 50, passing)
    owner, frame = np.indices(path.shape).reshape(2, -1).repeat(rng.poisson(returns, path.size), 1)
    on_hull = rng.uniform(-0.5, 0.5, (len(owner), 2)) @ [1, 1j / 3] * rng.uniform(6, 12, len(path))[owner]
    heading = np.exp(1j * np.angle(np.gradient(path, axis=1)))[owner, frame]
    return _scene(rng, path, owner, frame, path[owner, frame] + on_hull * heading + _noise(rng, 0.3, len(owner)), 5)


def pieces(rng: np.random.Generator, ahead: float = 5, behind: float = 12) -> Scene:
    """Bodies that fall into two pieces along their way, for a few scans at a time."""
    path, broken = _paths(rng, 8, 120), np.zeros((8, 120), bool)
    for scan in range(1, 120):
        broken[:, scan] = rng.random(8) < np.where(broken[:, scan - 1], 0.6, 0.08)
    owner, frame = np.c_[np.indices(path.shape).reshape(2, -1), np.nonzero(broken)]
    shift = np.r_[ahead * broken.ravel(), np.full(broken.sum(), -behind)]
    heading = np.exp(1j * np.angle(np.gradient(path, axis=1)))[owner, frame]
    return _scene(rng, path, owner, frame, path[owner, frame] + shift * heading + _noise(rng, 0.6, len(owner)), 0)


def doubles(rng: np.random.Generator) -> Scene:
    """A third of the objects mostly have a second detection, very near the first."""
    path = _paths(rng, 12, 80)
    owner, frame = np.nonzero(rng.random(path.shape) < 0.95)
    place = path[owner, frame] + _noise(rng, 1.5, len(owner))
    again = np.r_[: len(owner), np.flatnonzero((owner % 3 == 0) & (rng.random(len(owner)) < 0.7))]
    return _scene(rng, path, owner[again], frame[again], place[again] + _noise(rng, 0.25, len(again)), 1)


def side_by_side(rng: np.random.Generator, apart: float) -> Scene:
    """All objects travel in pairs, so many errors of the sensor apart."""
    path = _paths(rng, 4, 80)
    path = np.r_[path, path + apart * 1j * np.exp(1j * np.angle(np.gradient(path, axis=1)).mean(1, keepdims=True))]
    owner, frame = np.nonzero(rng.random(path.shape) < 0.92)
    return _scene(rng, path, owner, frame, path[owner, frame] + _noise(rng, 1, len(owner)), 1)


KINDS: dict[str, Callable[[np.random.Generator], Scene]] = {
    "doubles": doubles,
    "unequal pieces": pieces,
    "equal pieces": partial(pieces, ahead=6, behind=6),
    "hulls": hulls,
    "hulls, 12 returns": partial(hulls, returns=12),
    **{f"pairs {apart} errors apart": partial(side_by_side, apart=apart) for apart in (4, 8, 20)},
}


def _figures(origin: np.ndarray, result: jtpmbm.Result) -> dict[str, Any]:
    """Links are those between the objects' rows, in their order."""
    rows = pd.DataFrame({"row": np.arange(len(origin)), "track_id": origin})[origin >= 0]
    found = rows.assign(track_id=result.annotated()["track_id"]).dropna()
    return {
        "link F1": link_f1(*(side.sort_values(["track_id", "row"]) for side in (rows, found))),
        "tracks": result.summary["tracks"],
        "objects": rows["track_id"].nunique(),
        "extent": result.model.extent is not None,
    }


def _centres(table: pd.DataFrame, radius: float) -> pd.DataFrame:
    """Of each scan's detections that steps within the radius connect."""
    scans = (scan_rows[["x", "y"]].to_numpy() for _, scan_rows in table.groupby("frame"))
    label = [fclusterdata(points, radius, "distance") if len(points) > 1 else [1] for points in scans]
    return table.groupby(["frame", np.concatenate(label)])[["x", "y"]].mean().reset_index(level=0)


def against_clustering(seeds: range) -> Iterator[dict[str, Any]]:
    """The radius is the best one for each scene, by the truth."""
    for passing, seed in ((passing, seed) for passing in (None, 8.0) for seed in seeds):
        table, truth = hulls(np.random.default_rng(seed), passing=passing)
        result = jtpmbm.track(table.drop(columns="object"))
        tracks = (jtpmbm.track(_centres(table, radius)).tracks for radius in RADII)
        yield {
            "pairs pass at": passing,
            "seed": seed,
            "TGOSPA": jtpmbm.score(truth, result.tracks).total,
            "of the centres": min(jtpmbm.score(truth, candidate).total for candidate in tracks),
            **_figures(table["object"].to_numpy(), result),
        }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", help="of situations, kinds and clustering; by default all")
    arguments.add_argument("--seeds", type=int, default=4)
    arguments.add_argument("--method", default="sweep", help="for the kinds")
    options, rows = arguments.parse_args(), []
    parts, seeds = options.parts or ["situations", "kinds", "clustering"], range(options.seeds)
    for name in SITUATIONS if "situations" in parts else ():
        folder = options.data / "situations" / name
        origin = pd.read_csv(folder / "origin.csv").iloc[:, 0].to_numpy()
        rows.append({"scene": name, **_figures(origin, jtpmbm.track(folder / "detections.csv"))})
    for name, seed in ((name, seed) for name in KINDS for seed in seeds) if "kinds" in parts else ():
        table = KINDS[name](np.random.default_rng(seed))[0]
        result = jtpmbm.track(table.drop(columns="object"), method=options.method)
        rows.append({"scene": name, "seed": seed, **_figures(table["object"].to_numpy(), result)})
    if rows:
        show("With no model", rows)
    if "clustering" in parts:
        show("Hulls, beside tracking the centres of each scan's clusters", list(against_clustering(seeds)))


if __name__ == "__main__":
    main()
