"""Learning the model from the detections."""
