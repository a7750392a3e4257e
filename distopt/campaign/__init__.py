"""Everything that simulates: the loop of rounds, verification, feedback and `check`."""
