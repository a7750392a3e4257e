"""Two levels of neighbour lists, which are renewed before they could miss a pair.

The inner list holds the pairs with two beads within their cutoff plus the inner skin. It holds
until some bead has moved by half that skin, which `steps` tests after every step.

The inner list is drawn from the outer one, which holds the pairs whose places are within their
reach plus both skins. That holds until some body has moved by half the outer skin.
"""

from typing import Any

import numpy as np
from numba import uint64

from distopt.lanes.functions import dot
from distopt.lanes.memory import ROW, load, load_at, store, store_at
from distopt.lanes.values import WIDTH, bits, fill, inlined, to_real, vector
from distopt.systems.cones.builtin.forces import pair_vectors, products_of, squared_distance
from distopt.systems.cones.builtin.layout import CLASSES, Lists, PairList, Potentials, State

# For each value of a byte, the indices of the bits that are set, and their number.
_FLAGS = (np.arange(256)[:, None] >> np.arange(WIDTH)) & 1
_SET_BITS = np.argsort(1 - _FLAGS, axis=1, kind="stable").astype(np.int32).ravel()
_SET_COUNTS = _FLAGS.sum(axis=1).astype(np.uint8)
_ALL_LANES = 2**WIDTH - 1


@inlined
def renew(state: State, lists: Lists, potentials: Potentials, skins: Any) -> bool:
    """Rebuilds the inner neighbour list, and the outer one if need be. False if they are full."""
    outer = lists.outer
    inner = lists.inner
    doubtful = lists.doubtful
    if outer.starts[-1] < 0 or _has_moved(state, lists.outer_places, skins.outer / 2):
        outer.starts[-1] = -1
        if not _list_all(state, lists, potentials, skins.outer + skins.inner):
            return False
    for c in range(len(CLASSES)):
        # Most pairs are settled by the distance between their places alone.
        surely = (potentials.classes[c].surely + skins.inner) ** 2
        possibly = (potentials.classes[c].reach + skins.inner) ** 2
        sure = doubts = 0
        for k in range(outer.starts[c], outer.starts[c + 1], WIDTH):
            d = pair_vectors(state, outer, k)[0]
            close = bits(dot(d, d) < surely)
            near = bits(dot(d, d) < possibly)
            sure = _note(lists.sure, sure, k, close)
            doubts = _note(lists.doubts, doubts, k, near & ~close)
        count = _copy(outer, lists.sure, sure, inner, inner.starts[c])
        doubts = _pad(state, doubtful, _copy(outer, lists.doubts, doubts, doubtful, 0))
        sure = 0
        for k in range(0, doubts, WIDTH):
            sure = _note(lists.sure, sure, k, _touching(state, doubtful, k, potentials, c))
        inner.starts[c + 1] = _pad(state, inner, _copy(doubtful, lists.sure, sure, inner, count))
    for block in state.blocks:
        store(block.listed_place, load(block.place))
        axis = load(block.axis)
        store(block.listed_axis, axis)
        store(block.axis, axis * (1.5 - 0.5 * dot(axis, axis)))  # rounding must not stretch it
    return True


@inlined
def _has_moved(state: State, places: Any, limit: float) -> bool:
    still = _ALL_LANES
    for b in range(len(places)):
        shift = to_real(load(state.blocks[b].place) - load(places[b])) * load(state.unit)
        still &= bits(dot(shift, shift) < limit * limit)
    return still != _ALL_LANES


@inlined
def _list_all(state: State, lists: Lists, potentials: Potentials, skin: float) -> bool:
    """Rebuilds the outer neighbour list from all pairs of bodies. False if it is full.

    For some hundreds of bodies, that beats a grid of cells.
    """
    outer = lists.outer
    places = lists.outer_places
    poses = state.poses
    unit = load(state.unit)
    for b in range(len(places)):
        store(places[b], load(state.blocks[b].place))
    for c in range(len(CLASSES)):
        count = outer.starts[c]
        within = (potentials.classes[c].reach + skin) ** 2
        firsts = CLASSES[c, 0]
        seconds = CLASSES[c, 1]
        for a in range(state.ranges[firsts, 0], state.ranges[firsts, 1]):
            begin = a + 1 if firsts == seconds else state.ranges[seconds, 0]
            end = state.ranges[seconds, 1]
            if count + end - begin + 2 * len(CLASSES) * WIDTH > len(outer.first):
                return False
            place = vector(fill(poses[a, 0]), fill(poses[a, 1]), fill(poses[a, 2]))
            hits = 0
            lanes = _ALL_LANES << (begin % WIDTH)
            for b in range(begin // WIDTH, (end + WIDTH - 1) // WIDTH):
                d = to_real(load(places[uint64(b)]) - place) * unit
                near = bits(dot(d, d) < within) & lanes
                lists.sure[uint64(hits)] = (b << WIDTH) | near  # most blocks have none
                hits = hits + (near != 0)
                lanes = _ALL_LANES
            before = count
            for hit in lists.sure[:hits]:
                count = _note(outer.second, count, (hit >> WIDTH) * WIDTH, hit)
            while count > before and outer.second[count - 1] >= end:
                count -= 1  # the last block went on into the next kind
            for k in range(before, count, WIDTH):
                store_at(outer.first, fill(a * ROW), k)
                store_at(outer.second, load_at(outer.second, k) * ROW, k)
        outer.starts[c + 1] = _pad(state, outer, count)
    return True


@inlined
def _touching(state: State, listed: PairList, k: int, potentials: Potentials, c: int) -> int:
    """A bit mask of the block's pairs that have two beads within their cutoff plus the skin."""
    d, u, v = pair_vectors(state, listed, k)
    products = products_of(d, u, v)
    touching = fill(1) < 0
    for n in range(potentials.classes[c].probes):
        probe = potentials.probes[uint64(c), n]
        touching |= squared_distance(products, probe.s, probe.t) < probe.within_squared
    return bits(touching)


@inlined
def _note(notes: Any, count: int, k: int, lanes: int) -> int:
    """Appends k + i to `notes` for each bit i that is set in `lanes`. Returns the new count."""
    for first in range(0, WIDTH, 8):
        byte = (lanes >> first) & 255
        store_at(notes, load_at(_SET_BITS, byte * WIDTH) + (k + first), count)
        count += _SET_COUNTS[uint64(byte)]
    return count


@inlined
def _copy(source: PairList, notes: Any, noted: int, target: PairList, count: int) -> int:
    """Appends the pairs at the first `noted` indices in `notes` to `target`. Returns its length."""
    for n in range(noted):
        k = uint64(notes[n])
        end = uint64(count + n)
        target.first[end] = source.first[k]
        target.second[end] = source.second[k]
    return count + noted


@inlined
def _pad(state: State, listed: PairList, count: int) -> int:
    """Fills up a list's last SIMD block with a dummy pair, and returns its new length."""
    store_at(listed.first, fill((len(state.poses) - 2) * ROW), count)
    store_at(listed.second, fill((len(state.poses) - 1) * ROW), count)
    return (count + WIDTH - 1) // WIDTH * WIDTH
