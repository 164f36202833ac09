"""Errors, arrays, loops, Gaussians and safe storage."""
