"""Gaussian algebra on small matrices, for NumPy and JAX arrays alike."""
