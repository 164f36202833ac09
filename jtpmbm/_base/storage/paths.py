"""Paths as they may stand in a file that is passed on: without the folders that lead to them."""

import os
import re
from pathlib import Path, PurePath

# From the root, a drive or the home folder, or up and out of the present one, to the last separator.
_FOLDERS = re.compile(r"(?<![\w./\\@*])(?:/|~/|[A-Za-z]:[/\\]|\\\\|(?:\.\.[/\\])+)(?:[^\s/\\]+[/\\])+")


def shown_path(path: str) -> str:
    """Return the path from the present folder if it lies within that, and otherwise only its name."""
    whole = Path(os.path.abspath(path))
    inside = whole.is_relative_to(Path.cwd()) and Path.cwd() not in Path.home().parents
    return str(whole.relative_to(Path.cwd())) if inside else whole.name


def without_folders(text: str, *paths: str) -> str:
    """Return a message with only the names of these files, whose folders may hold spaces, and of any others."""
    for path in paths:
        text = text.replace(path, PurePath(path).name) if PurePath(path).name else text
    return _FOLDERS.sub("", text)
