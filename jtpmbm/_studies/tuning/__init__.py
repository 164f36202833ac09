"""Learning the move probabilities p(c)."""
