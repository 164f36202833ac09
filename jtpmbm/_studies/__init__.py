"""Monte Carlo studies, and tuning."""
