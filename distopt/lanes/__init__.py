"""A Numba type for SIMD: the 8 or 16 numbers (lanes) that one processor instruction handles.

Numba vectorizes only long, plain loops by itself. The cones' loops gather, scatter and compact,
those over a chain's beads are short, and a loop with an exponential is never vectorized. With
`Lanes`, a kernel reads like the formula for one body, pair or entry, and computes many. A value
holds a number or a three-dimensional vector in each lane, and the usual operators broadcast plain
numbers over lanes and numbers over vectors.

`values` has the type and its arithmetic, `memory` moves lanes to and from arrays, and `functions`
is built on those. Only LLVM's portable instructions are used, so this compiles for any processor
that Numba supports. Nothing here checks an index: a kernel pads its arrays to whole blocks of
lanes, or says how many entries are left.
"""
