"""The code for simulation boxes in which many clusters assemble. Start at `kind.py`."""
