"""Fits a model to a run's stored trajectories, and chooses a protocol for a config's goal."""
