"""The arrays that the built-in engine's kernels work on.

Bodies are sorted by kind and padded to whole blocks of lanes. A cone is a place and an axis: its
beads lie on the axis, so the spin about it moves nothing. The place is that of its middle bead,
around which the cone fits into a small sphere.

Places are 32-bit integers that span the box. Their differences therefore wrap to the nearest
periodic image by themselves, and are equally precise everywhere.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from distopt.arrays import Floats
from distopt.lanes.values import WIDTH
from distopt.systems.cones import pairs
from distopt.systems.cones.physics import BEADS, HEXAMER, PENTAMER

MIDDLE_BEAD = 3
#: The kinds of the two bodies in each class of pair. All lanes of a block are of one class.
CLASSES = np.array(
    [
        (pairs.NANOPARTICLE, PENTAMER),
        (pairs.NANOPARTICLE, HEXAMER),
        (PENTAMER, PENTAMER),
        (PENTAMER, HEXAMER),
        (HEXAMER, HEXAMER),
    ]
)


def _record(**fields: Any) -> np.dtype[Any]:
    return np.dtype(list(fields.items()))


_NUMBERS = ("f4", WIDTH)
_VECTORS = ("f4", (3, WIDTH))
_WHOLE_VECTORS = ("i4", (3, WIDTH))

#: One body in each lane.
BODY_BLOCK = _record(
    place=_WHOLE_VECTORS,
    axis=_VECTORS,
    velocity=_VECTORS,
    angular_momentum=_VECTORS,
    time_step=_NUMBERS,  # zero for a body that is held, and for padding
    arm=_NUMBERS,  # the offset of the middle bead from the centre of mass
    across=_NUMBERS,  # the inverse moment of inertia across the axis
    extra_along=_NUMBERS,  # how much larger that along the axis is
    listed_place=_WHOLE_VECTORS,  # when the inner list was made
    listed_axis=_VECTORS,
)

#: One pair in each lane, between the stages of computing their forces. `forces` explains the names.
PAIR_BLOCK = _record(
    **dict.fromkeys(("d", "u", "v"), _VECTORS),
    **dict.fromkeys(("dd", "du", "dv", "uv", "f", "fs", "ft", "fst"), _NUMBERS),
    **dict.fromkeys(("exponents", "factors"), ("f4", BEADS * WIDTH)),
    overlaps=("i8", WIDTH // 2),  # only the first is used: the others keep the blocks aligned
)


class State(NamedTuple):
    """The bodies' state, in SIMD blocks for integrating and in tables for the pair forces.

    The tables end in two dummy bodies (ghosts), half a box apart, whose pair pads the lists.
    """

    blocks: Any
    #: A row holds a body's place and its axis.
    poses: Any
    #: A row holds the force on a body, and the sum of its beads' forces times their offsets.
    loads: Any
    #: The four words of the random generator in each lane.
    generator: Any
    #: For each kind, its first row and the row after its last.
    ranges: Any
    #: The length of one integer step of a place, along each side of the box, in every lane.
    unit: Any


class PairList(NamedTuple):
    """A neighbour list: pairs of bodies, grouped into classes by their two kinds.

    Class c has the pairs `first[k], second[k]`, for k from `starts[c]` up to `starts[c + 1]`. A
    body is listed by the entry at which its row begins. A list that is yet to be made, or no longer
    holds, has a negative last start.
    """

    first: Any
    second: Any
    starts: Any


class Lists(NamedTuple):
    outer: PairList
    inner: PairList
    #: Scratch space for the pairs of one class whose beads have to be measured.
    doubtful: PairList
    #: Scratch space for the indices of pairs that belong in the inner list, and of those that may.
    sure: Any
    doubts: Any
    #: The places when the outer list was made, with the shape (blocks, 3, WIDTH).
    outer_places: Any
    #: Scratch space for the forces of one class.
    pair_blocks: Any


class Potentials(NamedTuple):
    """The bead potentials for each class of pair of bodies, as records for the force kernels.

    In each record, `s` and `t` are the two beads' offsets along their axes.
    """

    classes: Any
    wells: Any
    #: For each bead of the first body, what tests it for overlaps with all beads of the second.
    rows: Any
    #: The repulsions, each at the index of its bit in the result of that test.
    cores: Any
    #: The pairs of beads that the inner list measures.
    probes: Any


# Bodies whose places are nearer than `surely` interact in any orientation, and those beyond `reach`
# in none. The other fields count the class's records.
_CLASS = _record(surely="f4", reach="f4", wells="u4", rows="u4", probes="u4")
_WELL = _record(
    s="f4",
    t="f4",
    cutoff_squared="f4",
    depth="f4",
    shift="f4",
    slope="f4",
    intercept="f4",
    force="f4",
)
# `rest` is t² less the squared cutoff, and infinite for beads that do not repel.
_ROW = _record(s="f4", t=("f4", BEADS), rest=("f4", BEADS))
_CORE = _record(s="f4", t="f4", cutoff_squared="f4", scale="f4", shift="f4")
_PROBE = _record(s="f4", t="f4", within_squared="f4")


def potentials(table: Floats, offsets: Floats, skin: float) -> Potentials:
    """Rearranges the bead potentials of a `pairs.pair_table` for the force kernels.

    `offsets` are the beads' positions along their bodies' axes, and `skin` is that of the inner
    neighbour list.
    """
    kinds = _WELL, _ROW, _CORE, _PROBE
    records = Potentials(
        np.zeros(len(CLASSES), _CLASS), *(np.zeros((len(CLASSES), 64), kind) for kind in kinds)
    )
    records.rows["rest"] = np.inf
    reach = pairs.reach(table, offsets)
    for c, (a, b) in enumerate(CLASSES):
        wells = []
        beads = []
        rows = 1 if a == pairs.NANOPARTICLE else BEADS
        records.rows["s"][c, :BEADS] = offsets[a]
        records.rows["t"][c] = offsets[b]
        for i, j in itertools.product(range(rows), range(BEADS)):
            cutoff_squared, strength, length, steepness, shift = table[a, b, i, j]
            if not cutoff_squared:
                continue
            s = offsets[a, i]
            t = offsets[b, j]
            beads.append((s, t, np.sqrt(cutoff_squared)))
            if steepness:  # the well's exponential is 2^(intercept − slope r)
                slope = steepness / np.log(2)
                force = 2 * steepness * strength
                wells.append((s, t, cutoff_squared, strength, shift, slope, slope * length, force))
            else:  # the force over the distance is (scale / r²)⁷
                scale = (12 * strength * length**12) ** (1 / 7)
                records.cores[c, _overlap_bit(i, j, rows)] = s, t, cutoff_squared, scale, shift
                records.rows["rest"][c, i, j] = t**2 - cutoff_squared
        probes = [(s, t, (cutoff + skin) ** 2) for s, t, cutoff in _outermost(beads)]
        surely = max(cutoff - abs(s) - abs(t) for s, t, cutoff in beads)
        records.classes[c] = max(surely, 0), reach[a, b], len(wells), rows, len(probes)
        records.wells[c, : len(wells)] = wells
        records.probes[c, : len(probes)] = probes
    return records


def _overlap_bit(i: int, j: int, rows: int) -> int:
    """The bit in which `forces._find_overlaps` marks that the beads i and j overlap."""
    word, column = divmod(j, BEADS // 2)
    return 32 * word + (rows - i) * (BEADS // 2) - 1 - column


def _outermost(beads: list[tuple[float, float, float]]) -> list[tuple[float, float, float]]:
    """The pairs of beads (s, t, cutoff) that suffice to test whether two bodies interact.

    It leaves out each pair that can be within its cutoff only while another is within its own.
    """
    kept: list[tuple[float, float, float]] = []
    for s, t, cutoff in sorted(beads, key=lambda bead: -bead[2]):
        if not any(cutoff + abs(s - p) + abs(t - q) <= wider for p, q, wider in kept):
            kept.append((s, t, cutoff))
    return kept


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    """An array of zeros that begins on a cache line, so that no SIMD block straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    first = -memory.ctypes.data % 64
    return memory[first : first + size].view(dtype).reshape(shape)
