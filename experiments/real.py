"""Real recordings, with nothing given but the detections, beside the best peer that was tuned against the truth."""

from pathlib import Path

import pandas as pd
from measure import HERE, parser, show

import jtpmbm

# The cutoff, and the peer's score, which comes with the reference data.
CASES = {
    "zara01": (1, 156.8),
    "tud-campus": (50, 4016),
    "pets09": (50, 31846),
    "ferry2": (50, 833),
    "ferry4": (50, 1105),
    "ferry6": (50, 1800),
    **{f"fused{run}": (50, None) for run in (2, 4, 6)},
}


def judge(folder: Path, result: jtpmbm.Result, picture: Path) -> dict[str, float]:
    """Only two of the ferries' boats are labelled, at the radar's times, so their false part is left out."""
    cutoff, peer = CASES[folder.name]
    tracks = result.tracks.query("sensor == 'radar'") if "sensor" in result.tracks else result.tracks
    found = jtpmbm.score(folder / "truth.csv", tracks, cutoff=cutoff, switch=cutoff, norm=2)
    result.plot(pd.read_csv(folder / "truth.csv")).savefig(picture)
    counted = found.total - found.false * folder.name.startswith(("ferry", "fused"))
    return {"counted": counted, "peer": peer, **found.to_dict(), "tracks": result.summary["tracks"]}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", help="by default all")
    arguments.add_argument("--seeds", type=int, default=2)
    options, rows = arguments.parse_args(), []
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or CASES:
        for seed in range(options.seeds):
            folder = options.data / "real" / name
            result = jtpmbm.track(folder / "detections.csv", seed=seed)
            rows.append({"case": name, "seed": seed, **judge(folder, result, options.output / f"{name}-{seed}.png")})
    show("Without a model file", rows)
    rows = []
    for model in sorted(file for file in (HERE / "models").iterdir() if file.stem in (options.names or CASES)):
        folder = options.data / "real" / model.stem
        result = jtpmbm.track(folder / "detections.csv", model)
        rows.append({"case": model.stem, **judge(folder, result, options.output / f"{model.stem}-given.png")})
    show("With the model files in experiments/models", rows)


if __name__ == "__main__":
    main()
