"""The posterior of a tiny scene by brute force. It shares no code with the package.

A block's likelihood is one dense joint Gaussian over all of its detections, not a Kalman recursion.
"""

from functools import cache, cached_property
from itertools import combinations, pairwise, product

import numpy as np
from scipy import stats
from scipy.linalg import block_diag, expm
from scipy.special import logsumexp

POPULATIONS = ("birth", "initial", "ghost")


def partitions(scans, rest=None):
    """All partitions of the rows in which no block has two rows of one scan. Blocks are in order of time."""
    rest = sorted(range(len(scans)), key=lambda row: scans[row]) if rest is None else rest
    if not rest:
        yield ()
        return
    for size in range(len(rest)):
        for others in combinations(rest[1:], size):
            block = (rest[0], *others)
            if len({scans[row] for row in block}) == len(block):
                for later in partitions(scans, [row for row in rest if row not in block]):
                    yield (block, *later)


def links_of(blocks):
    return frozenset(link for block in blocks for link in pairwise(block))


def p_value(seen, expected):
    """Pearson's test, with the cells that expect fewer than 5 pooled."""
    seen, expected = np.asarray(seen, float), np.asarray(expected, float)
    rare = (expected < 5) | (expected == expected.min())
    seen, expected = (np.r_[tally[~rare], tally[rare].sum()] for tally in (seen, expected))
    return stats.chi2.sf(((seen - expected) ** 2 / np.maximum(expected, 1)).sum(), max(len(seen) - 1, 1))


class Brute:
    """`values` are those of a model file. `longest_gap` rules out longer links, as pruning does."""

    def __init__(self, table, values, longest_gap=np.inf):
        self.values, self.longest_gap = values, longest_gap
        self.period = values["scans"].get("period", 1.0)
        if "frame" in table:
            self.labels = np.arange(values["scans"]["first_frame"], values["scans"]["last_frame"] + 1)
            self.time, stamps = self.period * self.labels, table["frame"]
        else:
            self.labels = self.time = np.unique(table["time"])
            stamps = table["time"]
        real = table["x"].notna()
        self.table = table[real]
        self.z = table.loc[real, [axis for axis in "xyz" if axis in table]].to_numpy()
        self.scan, self.axes = np.searchsorted(self.labels, stamps[real]), self.z.shape[1]
        self.motion, self.sensor = values["motion"], values["sensor"]
        self.modes = values.get("mode", [{"share": 1}])
        self.size = len(self.step(0, None)[0])
        self.H = np.array(self.sensor.get("observation", np.eye(self.axes, self.size)), float)
        self.volume = np.prod(np.diff(values["clutter"]["region"]))
        self.births = [(birth, name == "initial") for name in POPULATIONS for birth in values.get(name, [])]
        self.objects = len(self.births) - len(values.get("ghost", []))
        self.weight, self.steps, self.likelihoods = cache(self._weight), cache(self.step), cache(self._likelihoods)

    def spread(self, value):
        return np.ones(self.axes) * value

    def step(self, scan, mode=0):
        """The mode None stands for the motion itself."""
        overrides, kind = {} if mode is None else self.modes[mode], self.motion.get("kind", "constant_velocity")
        t, motion = (
            self.time[scan + 1] - self.time[scan],
            self.motion | overrides if overrides.get("kind", kind) == kind else overrides,
        )
        if kind == "linear":
            one, noise = np.array(motion["transition"], float), np.array(motion["noise_covariance"])
            powers = [np.linalg.matrix_power(one, n) for n in range(round(t / self.period) + 1)]
            return powers[-1], sum(power @ noise @ power.T for power in powers[:-1])
        density, eye = np.diag(self.spread(motion["noise_std"]) ** 2), np.eye(self.axes)
        if kind == "random_walk":
            return eye, t * density
        if motion.get("kind") == "random_walk":
            fresh = np.diag(self.spread(motion.get("velocity_std", 0)) ** 2)
            return block_diag(eye, 0 * eye), block_diag(t * density, fresh)
        # Van Loan's method, for the differential equation of the velocity.
        drift, size = np.kron([[0, 1.0], [0, 0]], eye), 2 * self.axes
        if "turn_rate" in motion:
            drift[self.axes : self.axes + 2, self.axes : self.axes + 2] = motion["turn_rate"] * np.array(
                [[0, -1], [1, 0]]
            )
        driving = block_diag(np.diag(self.spread(motion.get("wander_std", 0)) ** 2), density)
        both = expm(t * np.block([[-drift, driving], [0 * drift, drift.T]]))
        return both[size:, size:].T, both[size:, size:].T @ both[:size, size:]

    def prior(self, birth, mode=0):
        if "covariance" in birth:
            return np.array(birth.get("mean", np.zeros(self.size)), float), np.array(birth["covariance"], float)
        birth = birth | {name: value for name, value in self.modes[mode].items() if name == "velocity_std"}
        parts = ["position", "velocity"][: self.size // self.axes]
        mean, std = (np.concatenate([self.spread(birth.get(part + end, 0)) for part in parts]) for end in ("", "_std"))
        return mean, np.diag(std**2)

    def joint(self, birth, start, end, block=(), modes=(0,)):
        """The mean and covariance of all states from start to end, and how they move with the first.

        `modes` are those at birth and after each of the block's detections. The last of them goes on.
        """
        mean, covariance = self.prior(birth, modes[0])
        rows, noises = [np.eye(self.size, self.size * (end - start + 1))], [covariance]
        for i, scan in enumerate(range(start, end), 1):
            matrix, noise = self.steps(scan, modes[min(sum(self.scan[row] <= scan for row in block), len(modes) - 1)])
            rows.append(matrix @ rows[-1] + np.eye(*rows[0].shape, self.size * i))
            arrives = [link for link in pairwise(block) if self.scan[link[1]] == scan + 1]
            noises.append(
                noise + sum(np.diag(np.r_[self.jolt(*link), np.zeros(self.size - self.axes)]) for link in arrives)
            )
        mixing = np.vstack(rows)
        return mixing[:, : self.size] @ mean, mixing @ block_diag(*noises) @ mixing.T, mixing[:, : self.size]

    def chance_of(self, modes):
        rows = [mode.get("switching", np.eye(len(self.modes))[i]) for i, mode in enumerate(self.modes)]
        switches = np.prod([rows[a][b] / sum(rows[a]) for a, b in pairwise(modes)])
        return self.modes[modes[0]]["share"] / sum(mode["share"] for mode in self.modes) * switches

    def sequences(self, block):
        """All that the modes of the block's links can be."""
        return list(product(range(len(self.modes)), repeat=len(block) - 1))

    def measurement(self, row):
        """z, H and R."""
        noise = self.sensor.get("noise_covariance") or np.diag(self.spread(self.sensor["noise_std"]) ** 2)
        return self.z[row], self.H, np.array(noise)

    def in_view(self, scan, rows=()):
        """The factor on the detection probabilities, for a miss between these rows."""
        return 1.0

    def link_factor(self, row, following):
        return 1.0

    def jolt(self, row, following):
        """The further variance of the position, for each axis."""
        return self.spread(0)

    def measured(self, block):
        return np.concatenate([self.measurement(row)[0] for row in block])

    def picking(self, block, start, end):
        scans = np.eye(end - start + 1)
        return np.vstack([np.kron(scans[[self.scan[row] - start]], self.measurement(row)[1]) for row in block])

    def errors(self, block):
        time, bias = self.time[self.scan[list(block)]], np.diag(self.spread(self.sensor.get("bias_std", 0)) ** 2)
        lasting = np.exp(-abs(time[:, None] - time) / self.sensor.get("bias_duration", 1))
        noise = block_diag(*(self.measurement(row)[2] for row in block))
        return noise + np.kron(lasting, bias) if bias.any() else noise

    def _likelihoods(self, block, component, start):
        """For each sequence of the links' modes, with its probability, summed over the mode at birth."""
        birth, firsts = self.births[component][0], range(len(self.modes))
        return {
            links: sum(self.chance_of((m, *links)) * self.likelihood(block, birth, start, (m, *links)) for m in firsts)
            for links in self.sequences(block)
        }

    def likelihood(self, block, birth, start, modes):
        end = self.scan[block[-1]]
        (mean, covariance, first), pick = self.joint(birth, start, end, block, modes), self.picking(block, start, end)
        residual = self.measured(block) - pick @ mean
        spread = pick @ covariance @ pick.T + self.errors(block)
        if birth.get("kind") != "uniform":
            return stats.multivariate_normal.pdf(residual, cov=spread)
        effect = pick @ first @ np.linalg.pinv(self.H)
        information = effect.T @ np.linalg.solve(spread, effect)
        place = np.linalg.solve(information, effect.T @ np.linalg.solve(spread, residual))
        peak = stats.multivariate_normal.pdf(residual - effect @ place, cov=spread)
        return peak / np.sqrt(np.linalg.det(information / (2 * np.pi))) / self.volume

    def smoothed(self, block, birth, start, end, modes=(0,)):
        (mean, covariance, _), pick = self.joint(birth, start, end, block, modes), self.picking(block, start, end)
        spread = pick @ covariance @ pick.T + self.errors(block)
        gain = np.linalg.solve(spread, pick @ covariance).T
        return mean + gain @ (self.measured(block) - pick @ mean), covariance - gain @ spread @ gain.T

    def life(self, block, component, start, end):
        """Of lasting from start to end, and being detected at the block's scans alone."""
        seen, hidden = self.sensor["detection_probability"], self.sensor.get("occlusion_probability", 0)
        modes = [(1 - hidden, seen), (hidden, self.sensor.get("reappearance_probability", 0.0))]
        scans = [self.scan[row] for row in block]

        def run(detectability, first, stop, then_seen, *rows):
            missed = np.prod([1 - detectability * self.in_view(scan, rows) for scan in range(first, stop)])
            return missed * detectability * self.in_view(stop) if then_seen else missed

        chance = run(seen, start, scans[0], True, block[0]) if block else run(seen, start, end + 1, False)
        for (before, after), rows in zip(pairwise(scans), pairwise(block), strict=True):
            chance *= sum(share * run(detectability, before + 1, after, True, *rows) for share, detectability in modes)
            chance *= after - before <= self.longest_gap
        if block:
            chance *= sum(
                share * run(detectability, scans[-1] + 1, end + 1, False, block[-1]) for share, detectability in modes
            )
            chance *= np.prod([self.link_factor(*link) for link in pairwise(block)])
        ghost = component >= self.objects
        survival = (
            self.values["clutter"]["ghost_survival_probability"] if ghost else self.motion["survival_probability"]
        )
        survival = survival ** (np.diff(self.time) / self.period)
        return chance * survival[start:end].prod() * np.r_[1 - survival, 1][end]

    def birth_weight(self, component, start):
        birth, initial = self.births[component]
        return birth["weight"] * (1 if start == 0 else (not initial) * np.diff(self.time)[start - 1] / self.period)

    def terms(self, block, modes=None):
        """{(component, start, end): weight} of an object with these detections, and these modes of its links or any."""
        first, last = (self.scan[block[0]], self.scan[block[-1]]) if block else (len(self.time) - 1, 0)
        found = {}
        for component in range(len(self.births)):
            for start in range(first + 1):
                by_modes = self.likelihoods(block, component, start) if block else {(): 1.0}
                born = self.birth_weight(component, start) * (
                    sum(by_modes.values()) if modes is None else by_modes[modes]
                )
                for end in range(max(start, last), len(self.time)):
                    found[component, start, end] = born * self.life(block, component, start, end)
        return found

    def object_terms(self, block):
        return {key: weight for key, weight in self.terms(block).items() if key[0] < self.objects}

    def clutter(self, row):
        clutter = self.values["clutter"]
        shares = clutter.get("spot_share", [])
        spots = zip(shares, clutter.get("spot_position", []), clutter.get("spot_std", []), strict=True)
        density = sum(share * stats.norm.pdf(self.z[row], *shape).prod() for share, *shape in spots)
        before = self.z[self.scan == self.scan[row] - 1]
        echoes = (
            clutter.get("echo_rate", 0) * stats.norm.pdf(self.z[row], before, clutter.get("echo_std", 1)).prod(1).sum()
        )
        return clutter["rate"] * (density + (1 - sum(shares)) / self.volume) + echoes

    def _weight(self, block, modes=None):
        return sum(self.terms(block, modes).values()) + (self.clutter(block[0]) if len(block) == 1 else 0)

    @cached_property
    def hypotheses(self):
        return [blocks for blocks in partitions(self.scan) if all(map(self.weight, blocks))]

    @cached_property
    def states(self):
        """{the set of (row, next row, mode): log weight} of the hypotheses with their modes."""
        found = {}
        for blocks in self.hypotheses:
            for modes in product(*map(self.sequences, blocks)):
                tracks = list(zip(blocks, modes, strict=True))
                links = (
                    link for block, track_modes in tracks for link in zip(block, block[1:], track_modes, strict=False)
                )
                if weight := np.prod([self.weight(*track) for track in tracks]):
                    found[frozenset(links)] = np.log(weight)
        return found

    @cached_property
    def log_weights(self):
        return np.array([sum(np.log(self.weight(block)) for block in blocks) for blocks in self.hypotheses])

    @cached_property
    def probabilities(self):
        return np.exp(self.log_weights - logsumexp(self.log_weights))

    @cached_property
    def number(self):
        """Each hypothesis's place, by its set of links."""
        return {links_of(blocks): i for i, blocks in enumerate(self.hypotheses)}

    @cached_property
    def links(self):
        found = {}
        existence = cache(lambda block: sum(self.object_terms(block).values()) / self.weight(block))
        for blocks, probability in zip(self.hypotheses, self.probabilities, strict=True):
            for block in blocks:
                for link in pairwise(block):
                    found[link] = found.get(link, 0) + probability * existence(block)
        return found

    def log_evidence(self):
        """log p(detections)."""
        born = sum(self.birth_weight(i, start) for i in range(len(self.births)) for start in range(len(self.time)))
        empty = self.values["clutter"]["rate"] * len(self.time) + born - sum(self.terms(()).values())
        echoes = self.values["clutter"].get("echo_rate", 0) * (self.scan < len(self.time) - 1).sum()
        return logsumexp(self.log_weights) - empty - echoes

    def labelled(self):
        """The MBM01 posterior: ({label: (block, end)}, weight), with a label for each component and scan."""
        scans = range(len(self.time))
        labels = [(i, start) for start in scans for i in range(len(self.births)) if self.birth_weight(i, start)]
        terms = cache(self.terms)

        def assignments(labels, free):
            if not labels:
                yield {}, np.prod([self.clutter(row) for row in free])
                return
            (component, start), later = labels[0], labels[1:]
            for lives, weight in assignments(later, free):
                yield lives, weight * (1 - self.birth_weight(component, start))
            for size in range(len(free) + 1):
                for block in combinations(free, size):
                    ends = [end for end in scans if (component, start, end) in terms(block)]
                    if len({self.scan[row] for row in block}) == size and ends:
                        for lives, weight in assignments(later, [row for row in free if row not in block]):
                            for end in ends:
                                yield lives | {labels[0]: (block, end)}, weight * terms(block)[component, start, end]

        return list(assignments(labels, sorted(range(len(self.scan)), key=lambda row: self.scan[row])))
