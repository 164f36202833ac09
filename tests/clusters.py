"""Tiny scenes of objects with an extent, and their posteriors by brute force. They share no code with the package."""

from functools import cache
from itertools import combinations, groupby, pairwise, product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import gamma

from tests.brute import Brute
from tests.readings import READINGS, Boxes, Clocks, Sources
from tests.tiny import CASES, MODEL

TABLE = pd.DataFrame(
    {"frame": [2, 1, 2, 1, 2, 4], "x": [1.2, 0.1, 0.6, -0.5, 2.1, 2.9], "y": [-0.2, 0.9, 1.1, -0.3, 0.5, 0.4]}
)
EXTENT = {
    "rate": 0.8,
    "std": [0.7, 0.9],
    "regularity": 2.0,
    "elongation": 2.5,
    "centre_share": 0.6,
    "single_share": 0.2,
    "clutter_rate": 0.3,
}
_SCANS = {"scans": {"first_frame": 1, "last_frame": 4}}
_BOXES = {"height": [2.0, 3.0, 2.8, 2.1, 2.5, 3.2], "score": [0.9, 0.3, 0.6, 1.0, 0.1, 0.8], "class": list("abbaab")}


def _sensed():
    silent = pd.DataFrame([(frame, name) for frame in range(1, 5) for name in "ab"], columns=["frame", "sensor"])
    table = pd.concat([TABLE.assign(sensor=list("bababb")), silent], ignore_index=True)
    return table.assign(time=table["frame"] + 1e-3 * (table["sensor"] == "b"))


_STAMPED = TABLE.sort_values("frame", kind="stable", ignore_index=True).drop(columns="frame")
_STAMPED["time"] = [0.0, 0.3, 1.05, 1.2, 1.45, 2.9]
_FIRST, _SECOND = READINGS["sources"][2]["source"]
SCENES = {
    "plain": (Brute, TABLE, MODEL | _SCANS | {"extent": {"rate": 0.8, "std": 0.8}}),
    "options": (Brute, TABLE, CASES["options"][1] | _SCANS | {"extent": EXTENT}),
    "boxes with modes": (Boxes, TABLE.assign(**_BOXES), READINGS["boxes with modes"][2] | _SCANS | {"extent": EXTENT}),
    "own times": (Clocks, _STAMPED, READINGS["clocks"][2] | {"extent": EXTENT}),
    "sources": (
        Sources,
        _sensed(),
        READINGS["sources"][2]
        | _SCANS
        | {"extent": EXTENT, "source": [_FIRST, _SECOND | {"extent_rate": 2.0, "extent_std": 1.2}]},
    ),
}


def set_partitions(items):
    if not items:
        yield ()
        return
    for size in range(len(items)):
        for others in combinations(items[1:], size):
            for rest in set_partitions([item for item in items[1:] if item not in others]):
                yield ((items[0], *others), *rest)


class Clustered:
    """A state is the set of links (lead, next lead, mode), and that of pairs (further detection, lead).

    For each choice of clusters and leads, the plain brute force is shown the centres as the leads' measurements.
    """

    def __init__(self, kind, table, values):
        self.kind, self.table, self.values, self.points = kind, table, values, kind(table, values)
        self.width = values["scans"].get("shortest_interval")  # of the bins, which take the place of scans
        self.scan = self.points.scan if self.width is None else (table["time"].to_numpy() // self.width).astype(int)

    def extent(self, row):
        source_values = self.values["source"][self.points.scan[row] % 2] if "source" in self.values else {}
        said = self.values["extent"] | {
            key[7:]: value for key, value in source_values.items() if key.startswith("extent_")
        }
        return {
            "regularity": 1,
            "elongation": 1,
            "centre_share": 1,
            "single_share": said.get("centre_share", 1),
            "clutter_rate": 0,
        } | said

    def spread(self, lead, members):
        """The density of the others' positions given the lead's, from orthonormal contrasts between them."""
        count, extent = len(members), self.extent(lead)
        if count == 1:
            return 1.0
        std, freedom = self.points.spread(extent["std"]), 2 * (count - 1)
        offset = (self.points.z[list(members)] - self.points.z[list(members)].mean(0)) / std
        radius, turned = np.linalg.norm(offset), np.outer(offset @ [1, 1j], np.exp(-1j * np.pi * np.arange(12) / 12))
        rounded = (turned.real**2 / extent["elongation"] + turned.imag**2 * extent["elongation"]).sum(0)
        shape = np.mean((radius**2 / rounded) ** (freedom / 2))  # the angular central Gaussian's density
        size = (
            stats.f.pdf(radius**2 / freedom, extent["regularity"] * freedom, extent["regularity"] * 8)
            * 2
            * radius
            / freedom
        )
        surface = 2 * np.pi ** (freedom / 2) / gamma(freedom / 2) * radius ** (freedom - 1)
        return size * shape / surface / std.prod() ** (count - 1) / count

    def likeness(self, lead, further):
        if "feature" not in self.values:
            return 1.0
        both, kind, classes = self.points.link_factor(lead, further), self.values["feature"][1], self.table["class"]
        change, share = kind["change_probability"], kind["share"][kind["names"].index(classes[further])]
        stays = (1 - change) * (classes[lead] == classes[further]) / share + change
        return (1 + stays) / 2 * (1 + both / stays) / 2

    def factor(self, lead, members, rate):
        rate, others = self.extent(lead)[rate], [row for row in members if row != lead]
        alike = np.prod([self.likeness(lead, row) / (self.width or 1) for row in others])
        return np.exp(-rate) * rate ** len(others) * self.spread(lead, members) * alike

    @cache  # noqa: B019
    def weights(self, clusters, modes):
        """As an object and as a ghost or clutter, of a block of clusters, each a lead and its members."""
        brute, members = self.kind(self.table, self.values), dict(clusters)
        single = brute.measurement

        def measurement(row):
            (_, matrix, noise), extent, count = single(row), self.extent(row), len(members[row])
            share = extent["centre_share"] / count if count > 1 else extent["single_share"]
            return (
                brute.z[list(members[row])].mean(0),
                matrix,
                noise + share * np.diag(brute.spread(extent["std"]) ** 2),
            )

        brute.measurement = measurement
        terms, factor = (
            brute.terms(tuple(members), modes),
            np.prod([self.factor(*cluster, "rate") for cluster in clusters]),
        )
        real = sum(weight for key, weight in terms.items() if key[0] < brute.objects) * factor
        false = brute.clutter(clusters[0][0]) * self.factor(*clusters[0], "clutter_rate") if len(clusters) == 1 else 0
        return real, sum(terms.values()) * factor - real + false

    def versions(self, block):
        """For each choice of leads and modes: the links, the pairs, the weight, and the share of an object."""
        scans = sorted({self.scan[row] for row in block})
        clusters = [tuple(row for row in block if self.scan[row] == scan) for scan in scans]
        for leads, modes in product(product(*clusters), self.points.sequences(clusters)):
            real, false = self.weights(tuple(zip(leads, clusters, strict=True)), modes)
            pairs = [
                (row, lead) for lead, cluster in zip(leads, clusters, strict=True) for row in cluster if row != lead
            ]
            if real + false > 0:
                yield list(zip(leads, leads[1:], modes, strict=False)), pairs, real + false, real / (real + false)

    def as_clutter(self, cluster, pairs):
        lead = pairs[0][1] if pairs else cluster[0]
        return self.points.clutter(lead) * self.factor(lead, tuple(cluster), "clutter_rate")

    def consecutive(self, block):
        clusters = [list(rows) for _, rows in groupby(block, self.scan.__getitem__)]
        return [link for pair in pairwise(clusters) for link in product(*pair)]

    @cache  # noqa: B019
    def enumerated(self, corrections=None):
        """{state: log weight}, and {(row, next row): probability} for objects' rows in order of scan and row.

        The third has the same for all pairs of rows that are in consecutive clusters of one object.
        Corrections say which pairs are, or with None that a track ends or begins at a row's cluster, or that this is
        clutter. A block that holds an accepted pair, an end or a beginning is no ghost.
        """
        said = [line for line in corrections or () if None in line]
        corrections = [line for line in corrections or () if None not in line]
        false = {start for start, _, word in said if word == "clutter"}
        last, first = ({line[side] for line in said} | false for side in (0, 1))
        states, links, between = {}, {}, {}
        for blocks in set_partitions(sorted(range(len(self.points.scan)), key=lambda row: self.points.scan[row])):
            joined = [set(self.consecutive(block)) for block in blocks]
            if any(any((a, b) in pairs for pairs in joined) != linked for a, b, linked in corrections):
                continue
            if any(start in last or end in first for pairs in joined for start, end in pairs):
                continue
            sure = [
                any((a, b) in pairs for a, b, _ in corrections) or bool(set(block) & (last | first) - false)
                for block, pairs in zip(blocks, joined, strict=True)
            ]
            for versions in product(*map(self.versions, blocks)):
                chosen = [
                    (*choice[:2], choice[2] * choice[3], 1.0) if real else choice
                    for choice, real in zip(versions, sure, strict=True)
                ]
                chosen = [
                    (*choice[:2], self.as_clutter(block, choice[1]) * (not real), 0.0) if false & set(block) else choice
                    for block, choice, real in zip(blocks, chosen, sure, strict=True)
                ]
                if not (weight := np.prod([choice[2] for choice in chosen])):
                    continue
                states[tuple(frozenset(item for choice in chosen for item in choice[i]) for i in (0, 1))] = np.log(
                    weight
                )
                for block, choice in zip(blocks, chosen, strict=True):
                    for link in pairwise(block):
                        links[link] = links.get(link, 0) + weight * choice[3]
                    for link in self.consecutive(block):
                        between[link] = between.get(link, 0) + weight * choice[3]
        total = np.exp(list(states.values())).sum()
        return states, *({link: weight / total for link, weight in sums.items()} for sums in (links, between))


@cache
def oracle(name):
    return Clustered(*SCENES[name])


def arguments(name):
    _, table, values = SCENES[name]
    return table.drop(columns="time", errors="ignore") if "frame" in table else table, values
