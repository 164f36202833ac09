"""One file for each motion, with its keys, its transitions and its fit."""
