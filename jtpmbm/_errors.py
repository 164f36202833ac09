"""The error and the warning that users are meant to see."""


class InputError(ValueError):
    """A table, model or setting that cannot be used. The message names the place and the cause."""


class TrackingWarning(UserWarning):
    """The result was produced, but there is a reason to doubt it."""
