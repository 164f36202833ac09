"""Draws the README's picture, and those of the task pages by running their commands."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import jtpmbm

HERE, NEAR = Path(__file__).parent, 9.0
DRAWN = {
    "microscope": "out/tracks.png",
    "boxes": "out/tracks.png",
    "radar": "out/tracks.png",
    "study": "study/plots/*detection_probability*.png",
    "table1": "table1.png",
    "tuning": "tuning.png",
}


def task(name: str) -> None:
    with TemporaryDirectory() as folder:
        page = (HERE / "tasks" / f"{name}.md").read_text("utf-8")
        for text, file in re.findall(r"(?s)```toml\n(# Save this as (\S+).*?)```", page):
            Path(folder, file).write_text(text)
        for line in re.findall(r"(?m)^jtpmbm .*", page):
            subprocess.run([sys.executable, "-m", *shlex.split(line)], cwd=folder, check=True)
        for program in re.findall(r"(?s)```python\n(.*?)```", page) if name == "table1" else ():
            subprocess.run([sys.executable, "-c", program], cwd=folder, check=True)
        shutil.copy(next(Path(folder).glob(DRAWN[name])), HERE / "tasks" / f"{name}.png")


def demo() -> None:
    scene = jtpmbm.simulate("crossing")
    result, points = jtpmbm.track(scene.detections, scene.model), scene.detections[["x", "y"]].to_numpy()
    figure = Figure(figsize=(12, 3.7), dpi=100, layout="constrained")
    given, found, close = figure.subplots(1, 3)
    false = 1 - scene.truth["row"].count() / len(points)
    given.plot(*points.T, ".", color="0.3", markersize=2.5, markeredgewidth=0)
    given.set_title(f"{len(points):,} detections, {false:.0%} of them false")
    found.plot(*points.T, ".", color="0.8", markersize=2.5, markeredgewidth=0)
    for _, track in result.tracks.groupby("track_id"):
        found.plot(track["x"], track["y"])
    for _, path in scene.truth.groupby("track_id"):
        found.plot(path["x"], path["y"], "k--", linewidth=0.6)
    found.set_title("The tracks, under the dashed truth")
    links = result.links.sort_values("probability")
    lines = LineCollection(points[links[["from_row", "to_row"]]], array=links["probability"], cmap="Blues", clim=(0, 1))
    lines.set_linewidth(0.5 + 2 * np.asarray(links["probability"]))
    close.add_collection(lines)
    close.plot(*points.T, ".", color="0.2", markersize=4)
    close.set_title("Links where all six meet")
    figure.colorbar(lines, label="probability of a link")
    for axes, reach in ((given, 200), (found, 200), (close, NEAR)):
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.locator_params(nbins=4)
    figure.savefig(HERE / "demo.png")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["demo", *DRAWN]:
        demo() if name == "demo" else task(name)
