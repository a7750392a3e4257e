"""A run's records on disk."""
