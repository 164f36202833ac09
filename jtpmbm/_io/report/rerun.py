"""The command that applies a person's corrections to a result."""

from typing import NamedTuple

FILE = "corrections.csv"
# The page puts in its own folder and that folder's model, so it is the same wherever it is saved or moved to.
FOLDER, MODEL = "@folder@", "@model@"


class Command(NamedTuple):
    text: str
    language: str  # "posix", "windows" or "python", which tells how to quote a path
