"""Filters for a single object, which take the place of the Kalman filter where a model is not linear."""
