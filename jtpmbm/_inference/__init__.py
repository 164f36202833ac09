"""Samplers, beliefs and filters, the runner of chains, and estimates."""
