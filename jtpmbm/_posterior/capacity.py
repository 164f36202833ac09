"""Sizes that a user fixes beforehand, so that all scenes which fit them share one compilation."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from jtpmbm._base.checks import limits
from jtpmbm._base.checks.errors import InputError
from jtpmbm._base.checks.options import whole

_WIDEST_BIRTHS = 8  # how many times the mean number of birth hypotheses one detection may have


def capacity(count: int, least: int = 64) -> int:
    """The padded size for `count` entries. Few sizes mean few compilations."""
    return max(least, 1 << int(count).bit_length())


@dataclass(frozen=True)
class Capacity:
    """The most that a scene may hold. Under `jit` it is static, and what exceeds it raises a flag named `overflow`.

    Attributes:
        scans: in the scene. `simulate` draws exactly so many.
        detections: in all scans together.
        objects: at one scan, in the truth and in the smoothed tracks.
        per_scan: detections in one scan; by default twice the mean of a full scene, and at least 63.
        births: the mean number of birth hypotheses for each detection and mode. A low detection probability needs more.
        gap: scans for which an object may go unseen, as far as pruning lets it.
    """

    scans: int
    detections: int
    objects: int
    per_scan: int | None = None
    births: int = 12
    gap: int = 127

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if getattr(self, field.name) is not None):
            most = limits.SCANS if name in ("scans", "gap") else limits.DETECTIONS
            object.__setattr__(self, name, whole(f"Capacity.{name}", getattr(self, name), 1, most))

    @property
    def _scan_size(self) -> int:
        return capacity(self.scans, 4)

    @property
    def _gaps(self) -> int:
        return min(self._scan_size, max(self.gap + 1, 4))

    @property
    def _scan_width(self) -> int:
        return capacity(2 * self.detections // self.scans) if self.per_scan is None else capacity(self.per_scan, 8)

    def _birth_width(self, modes: int) -> int:
        return capacity(_WIDEST_BIRTHS * self.births * max(modes, 1) - 1, 8)

    def _pool_size(self, modes: int) -> int:
        return self.detections * self.births * max(modes, 1) + 1


def checked_capacity(given: object) -> Capacity:
    if isinstance(given, Mapping):
        names = [field.name for field in fields(Capacity)]
        if not set(names[:3]) <= given.keys() <= set(names):
            raise InputError(f"capacity needs {', '.join(names[:3])}, and may have {', '.join(names[3:])}")
        return Capacity(**given)
    if not isinstance(given, Capacity):
        raise InputError(f"capacity must be a kernels.Capacity or a table of its fields, not {type(given).__name__}")
    return given


def check_room(name: str, needed: int | np.ndarray, room: int) -> None:
    if needed > room:
        raise InputError(f"the scene does not fit its capacity: it needs {needed:,} for {name}, which allows {room:,}")
