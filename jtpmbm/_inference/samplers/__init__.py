"""Markov chains over associations."""
