"""Vector products, exponentials and random numbers, computed in all SIMD lanes at once."""

import math
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.compiling import compiled
from distopt.lanes.memory import load_until, store_until
from distopt.lanes.values import (
    WIDTH,
    components,
    inlined,
    power_of_two,
    recast,
    rint,
    to_real,
    to_whole,
    vector,
)

_LN2 = math.log(2)
_TAYLOR = np.array([1 / math.factorial(n) for n in range(13)])


@inlined
def dot(a: Any, b: Any) -> Any:
    (ax, ay, az) = components(a)
    (bx, by, bz) = components(b)
    return ax * bx + ay * by + az * bz


@inlined
def cross(a: Any, b: Any) -> Any:
    (ax, ay, az) = components(a)
    (bx, by, bz) = components(b)
    return vector(ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx)


@inlined
def exp2(x: Any) -> Any:
    """2 to the power of x in each SIMD lane, to a relative error of 3e-7, for −125 < x < 127."""
    whole = to_whole(x)
    z = x - to_real(whole)
    tail = 0.05550713277 + z * (0.009675541739 + z * 0.001327647196)
    series = 1.000000072 + z * (0.6931469671 + z * (0.2402211972 + z * tail))
    return recast(recast(series) + (whole << 23))


@inlined
def exp(x: Any) -> Any:
    """The exponential of x in each SIMD lane, to nearly the full precision of x's type.

    The result must be a normal number of that type: it must neither overflow nor underflow.
    """
    whole = rint(x * (1 / _LN2))
    z = x - whole * _LN2
    square = z * z
    even = _TAYLOR[12] * square + _TAYLOR[10]
    odd = _TAYLOR[11] * square + _TAYLOR[9]
    for n in range(8, 0, -2):
        even = even * square + _TAYLOR[n]
        odd = odd * square + _TAYLOR[n - 1]
    return (1 + (even * square + odd * z)) * power_of_two(whole)


@compiled(error_model="numpy")
def exp_in_place(exponents: Floats, limit: float) -> Floats:
    """Replaces a contiguous array's numbers by their exponentials, and returns the array.

    The exponents are clipped to ± `limit`. Numba's own `np.exp` takes one number at a time, which
    makes the fit of a trend about three times as slow, and `distopt optimize` on the cones about a
    tenth slower.
    """
    flat = exponents.reshape(-1)
    for k in range(0, len(flat), WIDTH):
        clipped = min(max(load_until(flat, k, len(flat)), -limit), limit)
        store_until(flat, exp(clipped), k, len(flat))
    return exponents


@inlined
def random_bits(words: Any) -> Any:
    """One step of the random generator xoshiro128+ of Blackman and Vigna, in each SIMD lane.

    `words` are the four 32-bit words of its state. Returns 32 random bits and the next state.
    """
    a, b, c, d = words
    mixed_c = c ^ a
    mixed_d = d ^ b
    return a + d, (a ^ mixed_d, b ^ mixed_c, mixed_c ^ (b << 9), (mixed_d << 11) | (mixed_d >> 21))
