"""The trajectory metric, and the counts of divisions."""
