"""Whether tracks that were made without division look as if their objects divided.

A daughter that begins a track lies opposite her sister, across their mother. Crossings and occlusions make such forks
too, but just as many with time reversed. Only cells fork forward more often than backward.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

# How far the midpoint may lie from the mother, as a share of the distance between the daughters. Each is tried.
_CENTRED = np.array([0.1, 0.15, 0.2, 0.25])
_LEVEL, _LEAST_SHARE = 0.01, 0.1  # the most chance of a false alarm; and the share of the starts that must be forks


def _off_centre(position: np.ndarray, scan: np.ndarray, track: np.ndarray) -> np.ndarray:
    """Return how far off centre each track begins, if it begins after the first scan.

    Points are sorted by track and scan.

    Its mother would be the nearest point of the scan before, and its sister what follows that point.
    """
    first = np.diff(track, prepend=-1) != 0
    reach = np.linalg.norm(np.ptp(position, axis=0)) + 1
    start = np.flatnonzero(first & (scan > scan.min()))
    tree = KDTree(np.c_[position, 2 * reach * scan])
    mother = tree.query(np.c_[position[start], 2 * reach * (scan[start] - 1)], distance_upper_bound=reach)[1]
    goes_on = ~np.r_[first, True, True][mother + 1]
    daughter, mother, sister = position[start], position[mother * goes_on], position[(mother + 1) * goes_on]
    off, apart = (np.linalg.norm(offset, axis=1) for offset in ((daughter + sister) / 2 - mother, daughter - sister))
    return np.where(goes_on & (apart > 0), off / np.maximum(apart, 1e-100), np.inf)


def unexplained_forks(position: np.ndarray, scan: np.ndarray, track: np.ndarray) -> int:
    """How many more tracks begin in a fork than end in one; 0 if chance can explain that."""
    starts = _off_centre(position, scan, track)
    ends = _off_centre(position[::-1], -scan[::-1], track.max() - track[::-1])
    forward, backward = ((measure[:, None] < _CENTRED).sum(0) for measure in (starts, ends))
    unlikely = bdtrc(forward - 1, forward + backward, 0.5) < _LEVEL / len(_CENTRED)
    return int(((forward - backward) * (unlikely & (forward - backward >= _LEAST_SHARE * len(starts)))).max())
