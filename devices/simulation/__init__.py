"""The simulated device: what acts in a moment, and one file for each back end."""
