"""Things that can be simulated. HOOMD is imported only when a simulation needs it."""
