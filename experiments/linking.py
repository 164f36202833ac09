"""Recordings whose identities are known, and troublesome situations, with nothing given but the detections."""

from functools import partial
from pathlib import Path
from typing import Any

from measure import link_f1, links_of, parser, show, truth_of

import jtpmbm

CASES = {
    "linking": "ais-raw ais-scans opensky school switching-sim zebrafish3d c2c12 epidermis",
    "situations": "stuck_and_free fast_minority short_molecules stop_and_go stage_jump level "
    "fast_flow ring two_frames double_pulse long_occlusion dense_brownian "
    "radar_sweep own_clocks range_bearing tobac corner_boxes wells rocking_disc conveyor mother_machine",
}
GROUPS = {"wells": "well"}


def judged(folder: Path, seeds: int, output: Path) -> dict[str, Any]:
    """The fit has no seed, so the further seeds take the first one's model."""
    track = partial(jtpmbm.track, folder / "detections.csv", group=GROUPS.get(folder.name))
    result, believed, truth = track(), track(method="beliefs"), truth_of(folder)
    result.save(output / folder.name)
    scores = [link_f1(truth, run.tracks) for run in (result, *(track(result.model, seed=i) for i in range(1, seeds)))]
    true, found = links_of(truth), links_of(result.tracks)
    stated = result.links.set_index(["from_row", "to_row"])["probability"].to_dict()
    return {
        "case": folder.name,
        "worst link F1": min(scores),
        "best": max(scores),
        "of the beliefs": link_f1(truth, believed.tracks),
        "tracks": (result.tracks.groupby("track_id")["row"].count() > 1).sum(),
        "objects": (truth["track_id"].value_counts() > 1).sum(),
        "links not stated": len(found - stated.keys()),
        "true links below 0.01": sum(stated.get(link, 0) < 0.01 for link in true) / len(true),
        "modes": len(result.model.mode) or 1,
        "warnings": len(result.summary["warnings"]),
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", help="by default all")
    arguments.add_argument("--seeds", type=int, default=1)
    options = arguments.parse_args()
    for kind, names in CASES.items():
        folders = [options.data / kind / name for name in names.split() if name in (options.names or [name])]
        if folders:
            show(kind, [judged(folder, options.seeds, options.output) for folder in folders])


if __name__ == "__main__":
    main()
