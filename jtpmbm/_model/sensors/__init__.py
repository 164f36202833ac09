"""One file for each sensor, with its keys, its arrays, its simulation and its fit."""
