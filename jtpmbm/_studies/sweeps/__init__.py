"""Monte Carlo studies over scenes, methods and settings."""
