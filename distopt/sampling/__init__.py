"""Turns requests into simulated trajectories, and chooses the replicas that they start from."""
