"""One record for each value of `method`, with all that the rest of the package needs to know of it."""
