"""Which code is running."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

__version__ = "0.1.0"  # here and not in the metadata, which a checkout that is not installed lacks


@cache
def versions() -> dict[str, str]:
    """`source` is a digest of this package's code, which tells apart two checkouts of one version."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"), key=lambda path: path.parts)
    source = hashlib.sha256("".join(path.read_text("utf-8") for path in files).encode()).hexdigest()[:12]
    return {
        "jtpmbm": __version__,
        "jax": version("jax"),
        "numpy": version("numpy"),
        "python": platform.python_version(),
        "source": source,
    }
