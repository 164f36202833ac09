"""The moves that make, undo and shift divisions, and exchange daughters."""
