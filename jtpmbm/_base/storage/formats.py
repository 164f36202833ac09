"""The version that every stored file carries."""

from typing import Any

from jtpmbm._base.checks.errors import InputError


def check_format(version: Any, latest: int, what: object) -> None:
    """Refuse a later format. Check this first, since such a file may have keys that this version does not know."""
    if version not in range(1, latest + 1):
        reason = "needs a newer jtpmbm" if isinstance(version, int) and version > latest else "does not exist"
        raise InputError(f"{what} has format {version!r}, which {reason}")
