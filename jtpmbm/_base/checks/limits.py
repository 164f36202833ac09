"""The largest inputs accepted. They are checked before anything of that size is allocated."""

from jtpmbm._base.checks.errors import InputError

FILE_BYTES = 4_000_000_000
DETECTIONS = 10_000_000
SCANS = 5_000_000
COORDINATE = 1e15
BIRTH_HYPOTHESES = 100_000_000
TRANSITION_ENTRIES = 200_000_000
PAIRS = 200_000_000
TRACK_POINTS = 50_000_000
REJECTIONS = 64  # of links from one detection
LINK_RATIOS = 50_000_000
DIVISIONS = 200_000_000
CLASSES = 10_000
SENSORS = 8
MODES = 8
STATES = 12
CHAINS = 65_536
RUNS = 1_000_000
ITERATIONS = 2_000_000_000

# Of the fixed-shape kernels.
SCAN_WIDTH = 256
OPEN_HEADS = 128
TABLE_SCANS = 1024
TABLE_ENTRIES = 1 << 23


def check_limit(count: float, limit: int, what: str, advice: str) -> None:
    if count > limit:
        raise InputError(f"{count:,.0f} {what} is past the limit of {limit:,}; {advice}")
