"""Running many chains, and reducing their samples as they come."""
