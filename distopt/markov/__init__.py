"""States, counts and transition matrices."""
