"""Forces between listed pairs of bodies, with one pair in each SIMD lane.

With `d` from the first body's place to the second's, and their axes `u` and `v`, the beads at
offsets `s` and `t` are `d + t v − s u` apart. So four dot products give all distances in a pair.
If the second bead feels `f` times that vector, then the sums of `f`, `f s`, `f t` and `f s t`
give the force and both torques.
"""

from typing import Any

from numba import int64, uint64

from distopt.lanes.functions import dot, exp2
from distopt.lanes.memory import (
    gather,
    load,
    load_at,
    scatter_add,
    scatter_subtract,
    store,
    store_at,
)
from distopt.lanes.values import (
    WIDTH,
    fill,
    inlined,
    kernel,
    lowest_bit,
    recast,
    sqrt,
    to_real,
    union,
    where,
)
from distopt.systems.cones.builtin.layout import CLASSES, Lists, PairList, Potentials, State
from distopt.systems.cones.physics import BEADS


@inlined
def add_forces(state: State, lists: Lists, potentials: Potentials, energies: Any) -> None:
    """Adds the forces of all listed pairs to `state.loads`, and their energies to `energies`.

    `energies` may be None. The work takes two short loops. In one long loop, the processor would
    wait for each result in turn, and could not overlap the blocks.
    """
    listed = lists.inner
    blocks = lists.pair_blocks
    for c in range(uint64(len(CLASSES))):
        first = listed.starts[c]
        count = uint64((listed.starts[c + uint64(1)] - first) // WIDTH)
        for b in range(count):
            d, u, v = pair_vectors(state, listed, first + WIDTH * int64(b))
            _begin(blocks[b], d, u, v)
            _find_overlaps(blocks[b], potentials, c)
            _measure_wells(blocks[b], potentials, c)
        for b in range(count):
            _sum_wells(blocks[b], potentials, c, energies)
            _add_cores(blocks[b], potentials, c, energies)
            _spread(blocks[b], state, listed, first + WIDTH * int64(b))


@kernel
def measure(state: State, lists: Lists, potentials: Potentials, energies: Any) -> None:
    """Computes forces and energies by `add_forces`, as a kernel that Python can call."""
    add_forces(state, lists, potentials, energies)


@inlined
def pair_vectors(state: State, listed: PairList, k: int) -> Any:
    """The separation `d` of two bodies and their axes `u` and `v`, for a SIMD block of pairs.

    The block begins at index k of the neighbour list.
    """
    a, u = gather(state.poses, listed.first, k)
    b, v = gather(state.poses, listed.second, k)
    return to_real(b - a) * load(state.unit), recast(u), recast(v)


@inlined
def products_of(d: Any, u: Any, v: Any) -> Any:
    return dot(d, d), 2 * dot(d, u), 2 * dot(d, v), 2 * dot(u, v)


@inlined
def squared_distance(products: Any, s: Any, t: Any) -> Any:
    """The squared distance between the beads at offsets s and t along two bodies' axes."""
    dd, du, dv, uv = products
    return dd + s * (s - du) + t * (t + (dv - s * uv))


@inlined
def _begin(pairs: Any, d: Any, u: Any, v: Any) -> None:
    dd, du, dv, uv = products_of(d, u, v)
    store(pairs.d, d)
    store(pairs.u, u)
    store(pairs.v, v)
    store(pairs.dd, dd)
    store(pairs.du, du)
    store(pairs.dv, dv)
    store(pairs.uv, uv)


@inlined
def _measure_wells(pairs: Any, potentials: Potentials, c: int) -> None:
    products = load(pairs.dd), load(pairs.du), load(pairs.dv), load(pairs.uv)
    for n in range(uint64(potentials.classes[c].wells)):
        well = potentials.wells[c, n]
        squared = squared_distance(products, well.s, well.t)
        within = squared < well.cutoff_squared
        r = sqrt(squared)
        store_at(pairs.exponents, where(within, well.intercept - well.slope * r), n * WIDTH)
        store_at(pairs.factors, where(within, well.force / r), n * WIDTH)


@inlined
def _sum_wells(pairs: Any, potentials: Potentials, c: int, energies: Any) -> None:
    f = fs = ft = fst = fill(0.0)
    for n in range(uint64(potentials.classes[c].wells)):
        well = potentials.wells[c, n]
        decay = exp2(load_at(pairs.exponents, n * WIDTH))
        factor = load_at(pairs.factors, n * WIDTH)
        term = (decay * decay - decay) * factor
        f = f + term
        fs = fs + term * well.s
        ft = ft + term * well.t
        fst += term * well.s * well.t
        if energies is not None:
            energy = where(factor > 0, well.depth * decay * (decay - 2) - well.shift)
            store(energies[0], load(energies[0]) + energy)
    _store_sums(pairs, f, fs, ft, fst)


@inlined
def _find_overlaps(pairs: Any, potentials: Potentials, c: int) -> None:
    """Sets a bit in `pairs.overlaps` for each pair of beads that repels in any SIMD lane.

    Few do, and testing is cheaper than computing. The sign bits of squared distance less squared
    cutoff are shifted into two words in turn.
    """
    dd = load(pairs.dd)
    du = load(pairs.du)
    dv = load(pairs.dv)
    uv = load(pairs.uv)
    low = high = fill(0)
    for i in range(uint64(potentials.classes[c].rows)):
        row = potentials.rows[c, i]
        constant = dd + row.s * (row.s - du)
        slope = dv - row.s * uv
        for j in range(BEADS // 2):
            k = j + BEADS // 2
            low = (low << 1) | (recast(constant + row.rest[j] + row.t[j] * slope) >> 31)
            high = (high << 1) | (recast(constant + row.rest[k] + row.t[k] * slope) >> 31)
    pairs.overlaps[0] = union(low) | (union(high) << 32)


@inlined
def _add_cores(pairs: Any, potentials: Potentials, c: int, energies: Any) -> None:
    products = load(pairs.dd), load(pairs.du), load(pairs.dv), load(pairs.uv)
    f = load(pairs.f)
    fs = load(pairs.fs)
    ft = load(pairs.ft)
    fst = load(pairs.fst)
    overlaps = pairs.overlaps[0]
    while overlaps:
        core = potentials.cores[c, lowest_bit(overlaps)]
        overlaps &= overlaps - 1
        squared = squared_distance(products, core.s, core.t)
        within = squared < core.cutoff_squared
        y = where(within, core.scale / squared)
        y2 = y * y
        term = (y2 * y2) * (y2 * y)
        f = f + term
        fs = fs + term * core.s
        ft = ft + term * core.t
        fst += term * (core.s * core.t)
        if energies is not None:
            energy = where(within, term * squared / 12 - core.shift)
            store(energies[1], load(energies[1]) + energy)
    _store_sums(pairs, f, fs, ft, fst)


@inlined
def _store_sums(pairs: Any, f: Any, fs: Any, ft: Any, fst: Any) -> None:
    store(pairs.f, f)
    store(pairs.fs, fs)
    store(pairs.ft, ft)
    store(pairs.fst, fst)


@inlined
def _spread(pairs: Any, state: State, listed: PairList, k: int) -> None:
    """Adds a block of pairs' forces, and the moments that give torques, to both bodies' loads.

    The part of a body's moment that lies along its axis turns nothing, and is left out.
    """
    d = load(pairs.d)
    u = load(pairs.u)
    v = load(pairs.v)
    f = load(pairs.f)
    fs = load(pairs.fs)
    ft = load(pairs.ft)
    fst = load(pairs.fst)
    force = f * d + ft * v - fs * u
    scatter_subtract(state.loads, listed.first, k, force, fs * d + fst * v)
    scatter_add(state.loads, listed.second, k, force, ft * d - fst * u)
