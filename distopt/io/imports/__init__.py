"""Users' existing trajectories, from tables, arrays and GSD files, as batches of a run."""
