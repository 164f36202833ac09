"""How long the report of 100,000 detections takes to open, and to follow a drag. It needs the tests' browsers."""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import parser, show

import jtpmbm

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.browsers import BROWSERS, Page

OBJECTS, FRAMES, SIDE, REPEATS = 1000, 100, 3000.0, 3
MODEL = {
    "motion": {"kind": "random_walk", "noise_std": 3.0, "survival_probability": 0.999},
    "sensor": {"noise_std": 0.5, "detection_probability": 0.99},
    "clutter": {"rate": 1.0, "region": [[-200, SIDE + 200]] * 2},
    "birth": [{"kind": "uniform", "weight": 1.0}],
}
# One step of a drag in each frame. Returns the milliseconds between the frames.
DRAG = """
    const [map, done, stamps] = [document.getElementById("map"), arguments[0], []];
    const { x, y } = map.getBoundingClientRect();
    (function frame(now) {
      stamps.push(performance.now());
      const place = { clientX: x + 300 + stamps.length, clientY: y + 200, buttons: 1 };
      map.dispatchEvent(new PointerEvent(stamps.length > 1 ? "pointermove" : "pointerdown", place));
      if (stamps.length <= 120) requestAnimationFrame(frame);
      else done(stamps.slice(1).map((stamp, i) => stamp - stamps[i]));
    })();
"""


def detections() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    paths = rng.uniform(0, SIDE, (OBJECTS, 2)) + rng.normal(0, 3, (FRAMES, OBJECTS, 2)).cumsum(0)
    table = pd.DataFrame((paths + rng.normal(0, 0.5, paths.shape)).reshape(-1, 2), columns=["x", "y"])
    return table.assign(frame=np.arange(len(table)) // OBJECTS)


def measured(page: Page, folder: Path) -> dict[str, float]:
    page.open(folder)
    openings = []
    for _ in range(REPEATS):
        page.driver.get("about:blank")
        began = time.perf_counter()
        page.driver.get((folder / "visit.html").absolute().as_uri())
        page.settle()
        openings.append(time.perf_counter() - began)
    frames = page.driver.execute_async_script(DRAG)
    began = time.perf_counter()
    page("draw()")
    page.settle()
    return {
        "shown": page.counted("shown"),
        "s to open": np.median(openings),
        "ms a frame: median": np.median(frames),
        "95%": np.quantile(frames, 0.95),
        "s to draw afresh": time.perf_counter() - began,
    }


def main() -> None:
    folder = parser(__doc__).parse_args().output / "report"
    jtpmbm.track(detections(), MODEL, method="beliefs").save(folder)
    rows = []
    for name in BROWSERS:
        page = Page(name, folder)
        try:
            rows.append({"browser": name, **measured(page, folder)})
        finally:
            page.driver.quit()
    show("The report of 100,000 detections, without a GPU.", rows)


if __name__ == "__main__":
    main()
