"""Detections in padded arrays, their associations, and the weights of those."""
