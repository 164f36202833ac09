"""Moves that change which detections of a scan are one object's."""
