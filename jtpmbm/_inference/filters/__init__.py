"""The trackers that the paper compares its samplers with."""
