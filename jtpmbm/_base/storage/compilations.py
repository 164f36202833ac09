"""Care for the command line's folder of compilations, inside a cache that other programs may share."""

import hashlib
import os
import platform
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_MARGIN = 2.0  # seconds, for coarse clocks of file systems
_MOST_BYTES = 1 << 30  # of programs, and of compilations. That is some hundreds of forms of model.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # as JAX names them


def _processor() -> str:
    """What the CPU can do. Linux lists that, and other systems give its name."""
    with suppress(OSError):
        if features := re.search(r"(?mi)^(flags|features)\s*:(.*)", Path("/proc/cpuinfo").read_text("latin-1")):
            return features[2]
    return platform.processor()


def our_folder(cache: str) -> str:
    """Return our folder in a cache. Each kind of CPU has its own, since compiled code may not run on another."""
    kind = hashlib.sha256(f"{platform.machine()} {_processor()}".encode()).hexdigest()[:8]
    return f"{cache.rstrip('/')}/jtpmbm-{kind}"


def evict(paths: Iterable[Path], most_bytes: int = _MOST_BYTES) -> None:
    """Remove the oldest of these files, until the rest fit into so many bytes."""
    with suppress(OSError):
        for status, path in sorted(((path.stat(), path) for path in paths), key=lambda entry: -entry[0].st_mtime):
            if (most_bytes := most_bytes - status.st_size) < 0:
                path.unlink(missing_ok=True)


def _is_whole(entry: Path) -> bool:
    from jax._src.compilation_cache import decompress_executable

    content = entry.read_bytes()
    try:
        return bool(decompress_executable(content))
    except Exception:  # each of the libraries that it may use has its own
        return False


def tidy(folder: Path) -> None:
    """Remove the oldest compilations of a full folder, and those that a kill or a full disk has cut off.

    JAX would never replace those. Only the entries that were written since the last look are read.
    """
    stamp = folder / "jtpmbm-checked"
    now = time.time() - _MARGIN
    with suppress(OSError, ImportError):
        since = stamp.stat().st_mtime if stamp.exists() else 0.0
        entries = [path for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
        for entry in entries:
            if max(entry.stat().st_mtime, entry.stat().st_ctime) >= since and not _is_whole(entry):
                entry.unlink()
        evict(filter(Path.exists, entries))
        stamp.touch()
        os.utime(stamp, (now, now))
