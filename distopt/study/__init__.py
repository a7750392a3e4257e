"""A config's question on a run's data: from the stored trajectories to the chosen protocol."""
