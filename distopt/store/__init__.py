"""The run on disk, and users' tables."""
