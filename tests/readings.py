"""Tiny scenes whose detections say more than a position in a scan, each with its posterior by brute force."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import integrate, stats

from tests.brute import Brute
from tests.tiny import CASES, MODEL, PAIR, host_scene

UNIFORM = {"birth": [{"kind": "uniform", "weight": 0.8, "velocity_std": 1.0}], "initial": MODEL["birth"][:1]}
GHOSTS = {"ghost": [{"kind": "uniform", "weight": 2.0, "velocity_std": 1.5}]}
OCCLUDED = MODEL["sensor"] | {"occlusion_probability": 0.3, "reappearance_probability": 0.2}


class Boxes(Brute):
    """Weights leave out each detection's densities as an object's first."""

    def student(self, value, centre, scale):
        return stats.t.pdf(value, 2, centre, scale)

    def measurement(self, row):
        variance = (
            self.sensor["noise_std"] ** 2 + (np.array(self.sensor["error_factor"]) * self.table["height"][row]) ** 2
        )
        return self.z[row], self.H, np.diag(variance)

    def link_factor(self, row, following):
        (size, kind, _), (a, b) = self.values["feature"], (self.table.iloc[index] for index in (row, following))
        scale = np.sqrt(2 * size["noise_std"] ** 2 + size["drift_std"] ** 2 * (b["frame"] - a["frame"]))
        now, before = np.log([b["height"], a["height"]])
        share, change = kind["share"][kind["names"].index(b["class"])], kind["change_probability"]
        stays = ((1 - change) * (a["class"] == b["class"]) + change * share) / share
        return self.student(now, before, scale) / self.student(now, size["mean"], size["std"]) * stays

    def life(self, block, component, start, end):
        score = self.values["feature"][2]
        bins = np.digitize(self.table["score"][list(block)], score["edges"][1:-1])
        faint = np.divide(score["ghost_share"], score["share"])[bins].prod()
        return super().life(block, component, start, end) * (faint if component >= self.objects else 1)

    def jolt(self, row, following):
        return (np.array(self.values["feature"][0]["shift_std"]) * np.diff(self.table["height"][[row, following]])) ** 2

    def clutter(self, row):
        (size, kind, score), detection = self.values["feature"], self.table.iloc[row]
        false, real = (
            self.student(np.log(detection["height"]), size[f"{of}mean"], size[f"{of}std"]) for of in ("clutter_", "")
        )
        for table, at in (
            (kind, kind["names"].index(detection["class"])),
            (score, np.digitize(detection["score"], score["edges"][1:-1])),
        ):
            false, real = false * table["clutter_share"][at], real * table["share"][at]
        return super().clutter(row) * false / real


class Radar(Brute):
    """A moving sensor with range rates. The table's x, y and `rate` are what its plots come to."""

    def measurement(self, row):
        detection, sensor = self.table.iloc[row], self.sensor
        bearing, reach = np.radians(detection["bearing"]), np.hypot(detection["range"], sensor["range_std"])
        along, across = (
            np.array([np.sin(bearing), np.cos(bearing), 0]),
            np.array([np.cos(bearing), -np.sin(bearing), 0]),
        )
        angle = np.radians(sensor["bearing_std"])
        noise = (sensor["range_std"] ** 2 + 0.75 * reach**2 * angle**4) * np.outer(along, along)
        noise += (reach * angle) ** 2 * np.outer(across, across) + np.diag([0, 0, sensor["doppler_std"] ** 2])
        return np.r_[self.z[row], detection["rate"]], np.r_[self.H, [[0, 0, *along[:2]]]], noise

    def clutter(self, row):
        detection, (ranges, bearings) = self.table.iloc[row], np.diff(self.sensor["field_of_view"])[:, 0]
        area = ranges * np.radians(bearings) * np.hypot(detection["range"], self.sensor["range_std"])
        return (
            self.values["clutter"]["rate"]
            / area
            * stats.norm.pdf(detection["rate"], 0, self.sensor["doppler_clutter_std"])
        )


class Sources(Brute):
    """Both sensors scan at every frame. The table's `time` sets the second one's scans a hair later."""

    def __init__(self, table, values):
        super().__init__(table.drop(columns="frame"), values)
        self.time = self.time.round()

    def own(self, scan):
        return self.sensor | self.values["source"][scan % 2]

    def measurement(self, row):
        return self.z[row], self.H, np.diag(self.spread(self.own(self.scan[row])["noise_std"]) ** 2)

    def covers(self, scan, rows):
        region = np.array(self.own(scan).get("region", [[-np.inf, np.inf]] * 2))
        return all(
            self.scan[row] % 2 == scan % 2 or ((self.z[row] >= region[:, 0]) & (self.z[row] <= region[:, 1])).all()
            for row in rows
        )

    def in_view(self, scan, rows=()):
        return self.own(scan)["detection_probability"] / self.sensor["detection_probability"] * self.covers(scan, rows)

    def clutter(self, row):
        source_values = self.own(self.scan[row])
        density, clutter = (
            1 / np.prod(np.diff(source_values.get("region", self.values["clutter"]["region"]))),
            self.values["clutter"],
        )
        if "spot_share" in source_values:
            spot = stats.norm.pdf(self.z[row], source_values["spot_position"], source_values["spot_std"]).prod()
            density += source_values["spot_share"][0] * (spot - density)
        echoes = stats.norm.pdf(self.z[row], self.z[self.scan == self.scan[row] - 2], clutter["echo_std"]).prod(1).sum()
        return source_values["clutter_rate"] * density + clutter["echo_rate"] * echoes


class Clocks(Brute):
    """Each detection is a scan of its own. The recording ends with the last bin."""

    def density(self, interval):
        share, shortest = self.values["reports"]["share"], self.values["scans"]["shortest_interval"]
        return sum(part / (shortest * 2**k) for k, part in enumerate(share) if 1 <= interval / (shortest * 2**k) < 2)

    def jolt(self, row, following):
        return self.spread(self.values["reports"]["jitter_std"] ** 2)

    def integral(self, function, high):
        edges = self.values["scans"]["shortest_interval"] * 2.0 ** np.arange(8)
        return integrate.quad(lambda u: function(u) * self.density(u), 0, high, points=edges[edges < high])[0]

    def terms(self, block, modes=None):
        time, shortest = self.time[self.scan[list(block)]] - self.time[0], self.values["scans"]["shortest_interval"]
        end, found = (np.ptp(self.time) // shortest + 1) * shortest, {}
        for component, (birth, initial) in enumerate(self.births):
            ghost = component >= self.objects
            survival = (
                self.values["clutter"]["ghost_survival_probability"] if ghost else self.motion["survival_probability"]
            )
            rate = np.log(survival) / self.period
            first = (
                (1 - self.integral(lambda _: 1, time[0])) / self.integral(lambda u: u, 1e3)
                if initial
                else 1 / self.period
            )
            chance = np.prod([self.density(b - a) * np.exp(rate * (b - a)) for a, b in pairwise(time)])
            chance *= 1 - self.integral(lambda u, rate=rate: np.exp(rate * u), end - time[-1])
            by_modes = self.likelihoods(block, component, self.scan[block[0]])
            found[component, 0, 0] = (
                birth["weight"] * first * chance * (sum(by_modes.values()) if modes is None else by_modes[modes])
            )
        return found

    def clutter(self, row):
        return super().clutter(row) / self.period


class Groups(Brute):
    """Each well is a scene of its own."""

    def __init__(self, table, values):
        super().__init__(table, values)
        self.wells = {name: Brute(well_rows, values) for name, well_rows in table.groupby("well")}
        self.place = table.groupby("well").cumcount()

    def _weight(self, block, modes=None):
        name, *others = set(self.table["well"][list(block)])
        return 0 if others else self.wells[name].weight(tuple(self.place[list(block)]))


def _radar():
    place = np.c_[-6 + 0.5 * PAIR["frame"], -4 - 0.2 * PAIR["frame"]]
    offset, doppler = PAIR[["x", "y"]].to_numpy() - place, np.array([0.5, -0.2, 0.3, 0.6, 0.1, 0.4, -0.3])
    reach = np.hypot(*offset.T)
    plots = {"range": reach, "bearing": np.degrees(np.arctan2(*offset.T)), "doppler": doppler}
    return PAIR.assign(**plots, sensor_x=place[:, 0], sensor_y=place[:, 1], rate=doppler + offset @ [0.5, -0.2] / reach)


def _sources():
    table = PAIR.assign(sensor=["a", "b", "a", "b", "b", "a", "a"])
    silent = pd.DataFrame([(frame, name) for frame in range(1, 7) for name in "ab"], columns=["frame", "sensor"])
    table = pd.concat([table, silent], ignore_index=True)
    return table.assign(time=table["frame"] + 1e-3 * (table["sensor"] == "b"))


_CLOCKS = {
    "scans": {"period": 1.2, "own_times": True, "shortest_interval": 0.5},
    "reports": {"share": [0.3, 0.4, 0.2, 0.1], "jitter_std": 0.4},
    "clutter": MODEL["clutter"] | {"ghost_survival_probability": 0.4},
}
_STAMPED = PAIR.drop(columns="frame").assign(time=[0.1, 0.45, 1.3, 1.65, 2.2, 3.9, 4.3])
READINGS = {
    "boxes": (
        Boxes,
        PAIR.assign(
            height=[2.0, 3.0, 2.8, 2.1, 2.5, 3.2, 1.9],
            score=[0.9, 0.3, 0.6, 1.0, 0.1, 0.8, 0.5],
            **{"class": list("abbaaba")},
        ),
        MODEL
        | GHOSTS
        | {
            "clutter": MODEL["clutter"] | {"ghost_survival_probability": 0.4},
            "sensor": MODEL["sensor"] | {"noise_std": 0.4, "error_column": "height", "error_factor": [0.2, 0.3]},
            "feature": [
                {
                    "column": "height",
                    "log": True,
                    "mean": 0.9,
                    "std": 0.3,
                    "clutter_mean": 0.5,
                    "clutter_std": 0.6,
                    "noise_std": 0.1,
                    "drift_std": 0.1,
                    "shift_std": [0.3, 1.0],
                },
                {
                    "kind": "class",
                    "column": "class",
                    "names": ["a", "b"],
                    "share": [0.7, 0.3],
                    "clutter_share": [0.4, 0.6],
                    "change_probability": 0.5,
                },
                {
                    "kind": "score",
                    "column": "score",
                    "edges": [0, 0.4, 0.7, 1],
                    "share": [0.2, 0.3, 0.5],
                    "clutter_share": [0.6, 0.3, 0.1],
                    "ghost_share": [0.7, 0.2, 0.1],
                },
            ],
        },
    ),
    "radar": (
        Radar,
        _radar(),
        MODEL
        | UNIFORM
        | {
            "sensor": {
                "kind": "range_bearing",
                "range_std": 0.5,
                "bearing_std": 8.0,
                "doppler_std": 0.6,
                "doppler_clutter_std": 1.5,
                "moving": True,
                "field_of_view": [[0, 20], [0, 90]],
                "detection_probability": 0.7,
            }
        },
    ),
    "sources": (
        Sources,
        _sources(),
        MODEL
        | {
            "sensor": OCCLUDED,
            "clutter": MODEL["clutter"] | {"echo_rate": 0.1, "echo_std": 1.5},
            "source": [
                {
                    "name": "a",
                    "clutter_rate": 1.5,
                    "spot_share": [0.4],
                    "spot_position": [[1, 0]],
                    "spot_std": [[2, 1]],
                },
                {
                    "name": "b",
                    "clutter_rate": 0.2,
                    "noise_std": [0.4, 0.7],
                    "detection_probability": 0.9,
                    "region": [[-2, 3], [-2, 0.8]],
                },
            ],
        },
    ),
    "clocks": (Clocks, _STAMPED, MODEL | UNIFORM | GHOSTS | _CLOCKS | {"sensor": CASES["options"][1]["sensor"]}),
    "clocks with modes": (
        Clocks,
        _STAMPED.iloc[:6],
        MODEL
        | _CLOCKS
        | {
            "clutter": MODEL["clutter"],
            "mode": [{"share": 0.6, "switching": [0.8, 0.2]}, {"share": 0.4, "noise_std": 1.5}],
        },
    ),
    "groups": (
        Groups,
        pd.concat([PAIR.iloc[:5].assign(well="B"), PAIR.iloc[[0, 2, 4, 5]].assign(well="A")], ignore_index=True),
        MODEL | UNIFORM | {"clutter": MODEL["clutter"] | {"echo_rate": 0.2, "echo_std": 2.0}},
    ),
}
READINGS["boxes with modes"] = (
    Boxes,
    READINGS["boxes"][1].iloc[:6],
    READINGS["boxes"][2] | {"mode": READINGS["clocks with modes"][2]["mode"]},
)
_OURS_ALONE = {"radar": ["x", "y", "rate"], "sources": ["time"]}


def arguments(name):
    """For `track` and `make_scene`."""
    _, table, values = READINGS[name]
    group = "well" if "well" in table else None
    return {
        "detections": table.drop(columns=_OURS_ALONE.get(name, [])),
        "model": values,
        "pruning": "off",
        "group": group,
    }


@cache
def case(name):
    kind, table, values = READINGS[name]
    return host_scene(**arguments(name)), kind(table, values)
