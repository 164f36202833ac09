"""The error, the warning and the remarks that users are meant to see."""

import logging
import warnings

log = logging.getLogger("jtpmbm")


class InputError(ValueError):
    """A table, model or setting that cannot be used. The message names the place and the cause."""


class MissingKeyError(InputError):
    """Values that may be right, but are not all there."""


class TrackingWarning(UserWarning):
    """The result was produced, but there is a reason to doubt it."""


def warn(message: str) -> None:
    warnings.warn(message, TrackingWarning, stacklevel=3)
