"""Dividing cells: a model to draw from, and the posterior of a tiny lineage by brute force."""

from functools import cache, cached_property
from itertools import combinations, pairwise, product

import numpy as np
import pandas as pd
from scipy import integrate, stats
from scipy.special import expit, softmax

from tests.brute import Brute, partitions

AREA = {"column": "area", "log": True, "mean": 3.0, "std": 0.5, "clutter_mean": 3.0, "clutter_std": 0.5}
COLONY = {
    "scans": {"first_frame": 1, "last_frame": 40},
    "motion": {"kind": "random_walk", "noise_std": 1.0, "survival_probability": 0.995},
    "sensor": {"noise_std": 0.2, "detection_probability": 0.96},
    "clutter": {"rate": 0.5, "region": [[0, 300], [0, 300]]},
    "birth": [{"kind": "uniform", "weight": 0.05}],
    "initial": [{"kind": "uniform", "weight": 12.0}],
    "division": {"probability": 0.06, "centre_std": 0.8, "centre_freedom": 8.0, "separation": 9.0}
    | {"separation_log_std": 0.15, "young_probability": 0.001, "mature_probability": 0.25}
    | {"maturity": 12.0, "maturity_std": 1.0},
}
SIZES = AREA | {"noise_std": 0.01, "drift_std": 0.01, "division_change": -0.69}
SIZES |= {"division_change_std": 0.03, "sister_std": 0.1}

TINY = pd.DataFrame(
    {
        "frame": [1, 2, 2, 3, 3, 4, 4],
        "x": [0.1, -1.0, 1.1, -0.6, 0.9, -1.4, 0.8],
        "y": [0.2, 0.5, -0.4, 1.0, 0.1, 0.6, 1.3],
        "area": [30.0, 17, 24, 20, 13, 11, 15],
    }
)
_DIVISION = {"probability": 0.3, "centre_std": [0.9, 1.2], "separation": [2.0, 1.5], "separation_log_std": 0.6}
PLAIN = {
    "scans": {"first_frame": 1, "last_frame": 4},
    "motion": {"kind": "random_walk", "noise_std": 1.0, "survival_probability": 0.8},
    "sensor": {"noise_std": 0.5, "detection_probability": 0.7},
    "clutter": {"rate": 1.0, "region": [[-4, 4], [-3, 3]]},
    "birth": [{"kind": "uniform", "weight": 0.6}],
    "division": _DIVISION,
}
RICH = PLAIN | {
    "motion": {"noise_std": 0.6, "survival_probability": 0.8},
    "mode": [
        {"share": 0.6, "noise_std": 0.4, "switching": [0.7, 0.3]},
        {"share": 0.4, "kind": "random_walk", "noise_std": 1.2, "switching": [0.2, 0.8]},
    ],
    "birth": [{"kind": "uniform", "weight": 0.6, "velocity_std": 0.8}],
    "initial": [{"weight": 0.5, "position": [0, 0], "position_std": 2.0, "velocity_std": 0.5}],
    "feature": [SIZES | {"noise_std": 0.2, "drift_std": 0.2, "division_change_std": 0.4, "sister_std": 0.5}],
    "division": _DIVISION
    | {"young_probability": 0.1, "mature_probability": 0.7, "maturity": 1.2, "maturity_std": 0.4, "room_factor": 3.0},
    "edge": {"width": 1.5, "birth_share": 0.5, "exit_probability": 0.6},
    "flow": {"share": 0.8, "velocity_std": 0.5},
}
VELOCITY = np.random.default_rng(0).normal(0, 0.6, (len(TINY), 2))


def student(offset, scale):
    return stats.t.pdf(offset, 2, scale=scale)


class BruteLineage(Brute):
    """For frames one period apart, in two coordinates. `velocity` is that of each row's neighbours."""

    def __init__(self, table, values, velocity=VELOCITY):
        super().__init__(table, values)
        self.rule, self.edge = values["division"], values.get("edge")
        self.flow = velocity * values.get("flow", {"share": 0})["share"]
        self.feature, self.size_of = values.get("feature", [None])[0], np.log(table["area"].to_numpy())
        self.cell, self.division = cache(self._cell), cache(self._division)
        self.seen, self.survival = self.sensor["detection_probability"], self.motion["survival_probability"]

    def nearness(self, row):
        region = np.array(self.values["clutter"]["region"], float)
        return np.exp(-abs(self.z[row][:, None] - region) / self.edge["width"])

    def stays(self, row):
        return 1 - self.edge["exit_probability"] * self.nearness(row).max() if self.edge else 1.0

    def entering(self, row):
        if not self.edge:
            return 1.0
        width, lengths = self.edge["width"], np.diff(self.values["clutter"]["region"])[:, 0]
        along = self.nearness(row) / (width * (1 - np.exp(-lengths[:, None] / width)))
        density = along.sum() / (2 * lengths.sum())
        return 1 - self.edge["birth_share"] + self.edge["birth_share"] * density * self.volume

    def afresh(self, row):
        return student(self.size_of[row] - self.feature["mean"], self.feature["std"])

    def link_factor(self, row, following):
        if not self.feature:
            return self.stays(row)
        gap, change = self.scan[following] - self.scan[row], self.size_of[following] - self.size_of[row]
        scale = np.sqrt(2 * self.feature["noise_std"] ** 2 + self.feature["drift_std"] ** 2 * gap)
        return self.stays(row) * student(change, scale) / self.afresh(following)

    def carried(self, row, following):
        """Its own velocity, changed at each later scan as much as the mean of all is."""
        means = [self.flow[self.scan == scan].mean(0) for scan in range(self.scan[row], self.scan[following])]
        return sum(self.flow[row] + mean - means[0] for mean in means)

    def measured(self, block):
        carried = [self.carried(*link) for link in pairwise(block)]
        return (self.z[list(block)] - np.cumsum([0 * self.z[0], *carried], 0)).ravel()

    def unseen(self, row):
        """The probability of no further detection, for a cell that does not leave."""
        chance = 1.0
        for _ in range(len(self.time) - 1 - self.scan[row]):
            chance = 1 - self.survival + self.survival * (1 - self.seen) * chance
        return chance

    def open_ended(self, block, modes):
        """The weight of an object with these detections, whatever follows them."""
        terms = self.terms(block, modes).items()
        uniform = [birth.get("kind") == "uniform" and not initial for birth, initial in self.births]
        return sum(weight * self.entering(block[0]) ** uniform[key[0]] for key, weight in terms) / self.unseen(
            block[-1]
        )

    def undivided(self, age, known):
        rule = self.rule
        if not (known and "maturity" in rule):
            return (1 - rule["probability"]) ** age
        young, mature = -np.log(1 - rule["young_probability"]), -np.log(1 - rule["mature_probability"])

        def hazard(at):
            return young + (mature - young) * expit((at - rule["maturity"]) / rule["maturity_std"])

        return np.exp(-integrate.quad(hazard, 0, age)[0])

    def _cell(self, block, modes, daughter, mother):
        age, weight = self.scan[block[-1]] - self.scan[block[0]], self.open_ended(block, modes)
        weight *= self.undivided(age, daughter) - mother * self.undivided(age + 1, daughter)
        weight /= self.open_ended(block[:1], ()) if daughter else 1
        if not mother:
            weight *= 1 - self.stays(block[-1]) * (1 - self.unseen(block[-1]))
        return weight + (self.clutter(block[0]) if len(block) == 1 and not (daughter or mother) else 0)

    def _division(self, mother, *pair):
        rule, gaps = self.rule, self.scan[list(pair)] - self.scan[mother]
        one, other = self.z[list(pair)] - self.z[mother] - [self.carried(mother, row) for row in pair]
        shape = np.diag(np.square(rule["centre_std"])) * gaps.mean()
        weight = stats.multivariate_t.pdf((one + other) / 2, shape=shape, df=4)
        length = np.linalg.norm((one - other) / rule["separation"])
        weight *= (
            2
            * stats.lognorm.pdf(length, rule["separation_log_std"])
            / (2 * np.pi * length * np.prod(rule["separation"]))
        )
        living = self.survival * (1 - self.seen)
        weight *= sum(
            living**wait * np.prod(living ** (gaps - wait - 1) * self.survival * self.seen)
            for wait in range(gaps.min())
        )
        if self.feature:  # no scan has more than two detections, so all have the middle rank of room
            sizes, size_feature = self.size_of[list(pair)], self.feature
            change = np.log(np.exp(sizes).mean()) - self.size_of[mother] - size_feature["division_change"]
            weight *= student(change, size_feature["division_change_std"]) * student(
                sizes[0] - sizes[1], size_feature["sister_std"]
            )
            weight /= self.afresh(pair[0]) * self.afresh(pair[1])
        factor = rule.get("room_factor")
        return weight * (factor**0.5 * np.log(factor) / (factor - 1) if factor else 1)

    def families(self, lasts, firsts):
        """All sets of divisions among these ends and beginnings of blocks."""
        if not lasts:
            yield ()
            return
        yield from self.families(lasts[1:], firsts)
        for pair in combinations([row for row in firsts if self.scan[row] > self.scan[lasts[0]]], 2):
            for others in self.families(lasts[1:], [row for row in firsts if row not in pair]):
                yield ((lasts[0], *pair), *others)

    @cached_property
    def states(self):
        """{(the set of (row, next row, mode), the set of (mother, daughter, daughter)): log weight}."""
        found = {}
        for blocks in partitions(self.scan):
            for divisions in self.families([block[-1] for block in blocks], sorted(block[0] for block in blocks)):
                mothers, daughters = (
                    {division[0] for division in divisions},
                    {row for division in divisions for row in division[1:]},
                )
                for modes in product(*map(self.sequences, blocks)):
                    tracks = list(zip(blocks, modes, strict=True))
                    cells = (self.cell(*track, track[0][0] in daughters, track[0][-1] in mothers) for track in tracks)
                    links = (
                        link
                        for block, track_modes in tracks
                        for link in zip(block, block[1:], track_modes, strict=False)
                    )
                    weights = [*cells, *(self.division(*division) for division in divisions)]
                    found[frozenset(links), frozenset(divisions)] = np.log(weights).sum()
        return found

    @cached_property
    def probabilities(self):
        return softmax(list(self.states.values()))

    @cached_property
    def marginals(self):
        """The probability of each link, those to daughters included, and of each division."""
        links, divided = {}, {}
        for (state_links, divisions), chance in zip(self.states, self.probabilities, strict=True):
            for link in [
                *(edge[:2] for edge in state_links),
                *((edge[0], row) for edge in divisions for row in edge[1:]),
            ]:
                links[link] = links.get(link, 0) + chance
            for edge in divisions:
                divided[edge] = divided.get(edge, 0) + chance
        return links, divided
