"""The factors of a track's weight that depend on when it is detected, in scans or by its own clock."""
