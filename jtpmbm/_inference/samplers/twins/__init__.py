"""Merging two interleaved tracks, and splitting one into two, where each detection has its own time."""
