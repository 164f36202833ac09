"""Recordings of the kinds that a single Gaussian motion gets wrong, or that a loose one would.

Each is drawn from a generator as a table with `frame` or `time`, the coordinates, and the `object` (-1 for clutter).
Most have between 256 and 1,023 rows, so that they share their compilations.
"""

from itertools import pairwise

import numpy as np
import pandas as pd


def table_of(rng, paths, noise, seen=True):
    """From (scan, object, axis)."""
    frame, number = np.nonzero(np.broadcast_to(seen, paths.shape[:2]))
    position = paths[frame, number] + rng.normal(0, noise, (len(frame), paths.shape[2]))
    return pd.DataFrame({"frame": frame, **dict(zip("xy", position.T, strict=False)), "object": number})


def walks(rng, scans, steps, side):
    """`steps` has a size for each object."""
    return rng.uniform(0, side, (len(steps), 2)) + (rng.normal(size=(scans, len(steps), 2)) * np.c_[steps]).cumsum(0)


def headed(angle):
    return np.stack([np.cos(angle), np.sin(angle)], -1)


def with_clutter(rng, table, rate):
    low, high = (getattr(table[["x", "y"]], end)().to_numpy() for end in ("min", "max"))
    frame = rng.choice(table["frame"].unique(), rate * table["frame"].nunique())
    x, y = rng.uniform(low, high, (len(frame), 2)).T
    return pd.concat([table, pd.DataFrame({"frame": frame, "x": x, "y": y, "object": -1})], ignore_index=True)


def stuck_and_free(rng):
    return table_of(rng, walks(rng, 30, np.r_[np.zeros(20), np.full(5, 4.0)], 600), 0.1)


def fast_minority(rng):
    speed, angle = np.r_[np.full(16, 1.2), 25.0, 25.0], rng.uniform(0, 7, 18) + rng.normal(0, 0.05, (40, 18)).cumsum(0)
    paths = rng.uniform(0, 900, (18, 2)) + (np.c_[speed] * headed(angle)).cumsum(0)
    return table_of(rng, paths, 0.4, rng.random((40, 18)) < 0.97)


def short_molecules(rng):
    """The bound ones last, and the free ones soon bleach or leave."""
    bound, scan = rng.random(180) < 0.25, np.arange(160)[:, None]
    start, life = rng.integers(0, 155, 180), rng.geometric(np.where(bound, 0.1, 0.33))
    paths = walks(rng, 160, np.where(bound, 0.1, 1.5), 150)
    return table_of(rng, paths, 0.2, (scan >= start) & (scan < start + life))


def stop_and_go(rng):
    phase = (np.arange(180)[:, None] + rng.integers(0, 45, 4)) / 45
    angle = rng.uniform(0, 7, (6, 4))[phase.astype(int), np.arange(4)]
    steps = 9 * headed(angle) * (phase % 1 > 0.85)[..., None]
    return table_of(rng, 400.0 * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) + steps.cumsum(0), 0.25)


def stage_jump(rng, jump=(11.0, -7.0)):
    return table_of(rng, walks(rng, 26, np.ones(28), 700) + (np.arange(26) >= 14)[:, None, None] * np.array(jump), 0.1)


def level(_):
    return pd.DataFrame({"frame": np.arange(40), "x": 5e4 + 2.5 * np.arange(40), "y": -3e4, "object": 0})


def rounded(rng):
    """To whole pixels, which most steps do not leave."""
    return table_of(rng, walks(rng, 30, np.full(25, 0.25), 400), 0.1).round()


def fast_flow(rng):
    """Each step passes several neighbours."""
    x = rng.uniform(-800, 400, 120) + 40.0 * np.arange(20)[:, None]
    return table_of(rng, np.stack([x, 0 * x + rng.uniform(0, 300, 120)], -1), 0.2, (x > 0) & (x < 400))


def ring(rng):
    return table_of(rng, 50 * headed(0.35 * np.arange(60)[:, None] + np.arange(8) * np.pi / 4), 0.3)


def _lattice(rng, side, spacing):
    return spacing * (np.indices((side, side)).reshape(2, -1).T + rng.uniform(0, 0.6, (side * side, 2)))


def two_frames(rng):
    start = _lattice(rng, 16, 30)
    return table_of(rng, np.stack([start, start + 2 * headed(start[:, 0] / 100)]), 0.1)


def double_pulse(rng):
    """Pairs of flashes, with other particles in each pair."""
    starts = np.concatenate([_lattice(rng, 6, 80) for _ in range(10)])
    table = table_of(rng, np.stack([starts, starts + 4 * headed(starts[:, 1] / 900)]), 0.1)
    return table.assign(time=table["object"] // 36 * 1e-2 + table.pop("frame") * 1e-6).sort_values("time")


def long_occlusion(rng):
    """Cars in three lanes pass under a bridge."""
    scan, number = np.arange(190)[:, None], np.arange(15)
    x = (scan - 8 * number) * rng.uniform(9.7, 10.3, 15)
    seen = (x >= 0) & (x < 700) & ((x < 280) | (x > 420))
    return table_of(rng, np.stack([x, 0 * x + 40.0 * (number % 3)], -1), 1.0, seen)


def dense_brownian(rng):
    return table_of(rng, walks(rng, 12, np.full(80, 1.5), 1) + _lattice(rng, 9, 11)[:80], 0.05)


def cyclists_in_clutter(rng):
    return with_clutter(rng, fast_minority(rng), 7)


def in_heavy_clutter(rng):
    return with_clutter(rng, fast_minority(rng), 30)


def with_wakes(rng):
    """Clutter that follows the objects lies close enough for a wide mode to link nearly all of it."""
    table = table_of(rng, walks(rng, 60, np.full(8, 0.5), 2000), 0.2)
    wakes = pd.concat([table, table]).sample(frac=0.5, random_state=rng).assign(object=-1)
    wakes[["x", "y"]] += rng.normal(0, 15, (len(wakes), 2))
    return pd.concat([table, wakes], ignore_index=True)


def rocking_disc(rng):
    """Marks on a disc that turns to and fro, so that all of them stop and reverse at once."""
    radius, angle = np.sqrt(rng.uniform(0.1, 1, (24, 1))) * 200, rng.uniform(0, 7, 24)
    return table_of(rng, radius * headed(angle + 0.4 * np.sin(np.arange(36)[:, None] / 4)), 0.3)


def conveyor(rng):
    """Parts all enter at one end of a fast belt, which must not be taken for a place that flickers."""
    x = rng.uniform(-870, 400, 90) + 30.0 * np.arange(30)[:, None]
    seen = (x > 0) & (x < 400) & (rng.random(x.shape) < 0.96)
    return table_of(rng, np.stack([x, 0 * x + rng.uniform(0, 160, 90)], -1), 0.5, seen)


def channels(rng):
    """Cells in narrow channels are pushed out ever faster by those that grow behind them."""
    scan, number = np.arange(50)[:, None], np.arange(70)
    y = 8 * np.exp(0.05 * (scan - 7 * (number // 5 - 6) - rng.uniform(0, 2, 70)))
    return table_of(rng, np.stack([0 * y + 40.0 * (number % 5), y], -1), 0.3, (y > 8) & (y < 35))


def own_clocks(rng):
    """Aircraft that each report every 8 to 12 s."""
    time = (rng.uniform(8, 12, (40, 10)).cumsum(0) - rng.uniform(0, 10, 10))[..., None]
    paths = rng.uniform(-3e4, 3e4, (10, 2)) + time * rng.uniform(80, 200, (10, 1)) * headed(rng.uniform(0, 7, 10))
    return table_of(rng, paths, 15.0).drop(columns="frame").assign(time=time.ravel()).sort_values("time")


def rotating_radar(rng):
    """It turns once in 4 s, and stamps a plot when its beam passes."""
    start, velocity = rng.uniform(1e4, 3e4, (12, 1)) * headed(rng.uniform(0, 7, 12)), rng.normal(0, 40, (12, 2))
    turn = 4.0 * np.arange(40)[:, None, None]
    time = turn + np.unwrap(np.arctan2(*(start + turn * velocity).T).T, axis=0)[..., None] * 2 / np.pi
    table = table_of(rng, start + time * velocity, 20.0, seen := rng.random((40, 12)) < 0.9)
    return table.drop(columns="frame").assign(time=time[seen, 0]).sort_values("time")


def twin_radars(rng):
    """Two that turn in step, so that every time has two rows."""
    table = rotating_radar(rng)
    return pd.concat([table, table.assign(x=table["x"] + 1e5, object=table["object"] + 12)], ignore_index=True)


def split_plots(rng, share):
    """Some plots are followed at once by a second one of the same object."""
    table = rotating_radar(rng)
    halves = table.sample(frac=share, random_state=rng)
    halves[["time", "x", "y"]] += rng.normal([0.005, 0, 0], [0.001, 15, 15], (len(halves), 3))
    return pd.concat([table, halves]).sort_values("time", ignore_index=True)


def round_the_globe(rng):
    """Aircraft everywhere, one of them over the date line."""
    start = np.c_[rng.uniform(-60, 60, 16), np.r_[179.5, rng.uniform(-180, 180, 15)]]
    step = 0.05 * headed(np.r_[1.5, rng.uniform(0, 7, 15)]) / np.c_[np.ones(16), np.cos(np.radians(start[:, 0]))]
    table = table_of(rng, start + np.arange(30)[:, None, None] * step, 0.001)
    return table.assign(y=(table["y"] + 180) % 360 - 180).rename(columns={"x": "latitude", "y": "longitude"})


def waving_boxes(rng):
    """People who raise their arms, so that the top of the box jumps; and faint boxes of nothing."""
    table = table_of(rng, walks(rng, 80, np.full(6, 2.0), 500), 0.5)
    raised = (rng.random((80, 6)) < 0.04).cumsum(0) % 2
    height = (rng.uniform(150, 300, 6) * (1 + 0.3 * raised)).ravel() + rng.normal(0, 1, 480)
    table = with_clutter(rng, table.assign(h=height, score=rng.uniform(0.5, 1, 480)), 1)
    height, width = table.pop("h").fillna(pd.Series(rng.uniform(50, 400, 560))), rng.normal(80, 2, 560)
    table["score"] = table["score"].fillna(pd.Series(rng.uniform(0.1, 0.6, 560)))
    return table.assign(left=table.pop("x"), top=table.pop("y") - height, w=width, h=height).sort_values("frame")


def judged(table, result):
    """The F1 of the links, and the number of tracks over that of the objects. Both need two detections."""
    held = result.tracks.dropna(subset="row")
    real = table.reset_index(drop=True).query("object >= 0")
    found, true = (
        [rows for rows in partition if len(rows) > 1]
        for partition in (
            held.groupby("track_id")["row"].agg(list),
            [list(object_rows.index) for _, object_rows in real.groupby("object")],
        )
    )
    ours, theirs = ({link for rows in partition for link in pairwise(rows)} for partition in (found, true))
    return 2 * len(ours & theirs) / (len(ours) + len(theirs)), len(found) / len(true)
