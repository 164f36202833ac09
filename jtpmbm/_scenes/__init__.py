"""Simulation and scores, on arrays."""
