"""Care for JAX's compilation cache, which never replaces an entry that a kill or a full disk has cut off."""

import os
import time
from contextlib import suppress
from pathlib import Path

_MARGIN = 2.0  # seconds, for coarse clocks of file systems


def drop_damaged(folder: Path) -> None:
    """Only the entries that were written since the last look are read."""
    stamp, now = folder / "jtpmbm-checked", time.time() - _MARGIN
    with suppress(OSError, ImportError):
        from jax._src.compilation_cache import decompress_executable

        since = stamp.stat().st_mtime if stamp.exists() else 0.0
        for entry in folder.glob("*-cache"):
            if max(entry.stat().st_mtime, entry.stat().st_ctime) >= since:
                content = entry.read_bytes()
                try:
                    whole = bool(decompress_executable(content))
                except Exception:  # each of the libraries that it may use has its own
                    whole = False
                if not whole:
                    entry.unlink()
        stamp.touch()
        os.utime(stamp, (now, now))
