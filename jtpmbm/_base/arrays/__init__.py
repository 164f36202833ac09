"""Array types, loops, random numbers and index arithmetic, with no notion of tracking."""
