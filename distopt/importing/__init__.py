"""Brings users' existing trajectories into a run. All take one road:

1. `sources` hands each table, file or array to its reader, and every reader gives `Frames`.
2. `lineage` joins the trajectories that several files have, those of earlier imports too.
3. `pieces` cuts them into evenly spaced batches, each with a schedule of the parameters.
4. `plans` makes a round of the batches, and `commit` writes it.
"""
