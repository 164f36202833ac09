"""What the user says about objects, the sensor and clutter."""
