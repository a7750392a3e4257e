"""Decides what a campaign simulates next, and when it stops. Start at `planner.py`."""
