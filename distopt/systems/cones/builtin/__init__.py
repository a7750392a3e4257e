"""The cones' built-in engine: Langevin dynamics in vector instructions, with no need of HOOMD.

`box` is the interface. `steps` integrates, `neighbours` lists the pairs that may touch, and
`forces` evaluates them. All three work on the arrays of `layout`.
"""
