"""From requests to trajectories: the one simulator, and the replicas that it starts from."""
