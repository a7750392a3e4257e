"""All that is particular to a box in which many clusters assemble. `kind.py` is the way in."""
