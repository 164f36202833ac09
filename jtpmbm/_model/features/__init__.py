"""One file for each kind of further column, with its keys, its factors, its simulation and its fit."""
