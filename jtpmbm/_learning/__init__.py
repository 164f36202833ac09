"""From tables, and what the user gave of a model, to the fit."""
