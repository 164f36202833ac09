"""Programs whose tables are known by their columns, and the conventions that those tables do not state."""

from collections.abc import Sequence
from typing import NamedTuple

from jtpmbm._io.reading.names import split_name


class Program(NamedTuple):
    name: str
    signature: str  # bare names of columns, all of which its tables have
    first_frame: int  # the number of a recording's first image
    corner: bool = False  # whether x and y are a box's top left corner


SLEAP = Program("SLEAP", "track frameidx instancescore", 0)
_PROGRAMS = (
    SLEAP,
    Program("motmetrics", "frameid x y width height confidence classid visibility", 1, corner=True),
    Program("TrackMate", "positionx positiony positiont frame", 0),
    Program("Imaris", "positionx positiony collection time", 1),
    Program("trackpy", "x y mass signal frame", 0),
    Program("ThunderSTORM", "x y sigma intensity bkgstd frame", 1),
)


def program_of(names: Sequence[str]) -> Program | None:
    bare = {split_name(name)[0] for name in names}
    return next((program for program in _PROGRAMS if bare.issuperset(program.signature.split())), None)
