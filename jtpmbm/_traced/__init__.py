"""A whole experiment as pure functions of fixed shapes: drawing a scene, setting it up, smoothing and scoring."""
