"""From sampled associations to trajectories and probabilities."""
