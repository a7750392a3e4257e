"""Basis functions of the parameters, whose weighted sums fit log transition probabilities.

The parameters are scaled to the unit box. They are a constant, a plane, and Gaussian RBFs on a
regular grid of centres. The Gaussians along one parameter are combined into their principal modes,
and those of several parameters multiplied. Only the products that vary most are kept, so their
number does not grow with the grid.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled

LEVEL = SLOPE = 4.0  # standard deviations; the slope is across the box
# Scales of Gaussians: how many spacings span the box, and the standard deviation of their weights.
# Rough ones fall off as those of a steep switch do, so an entry that varies much may have one.
_SMOOTH = ((4, 0.55),)
_CURVED = ((2, 3.0),)
_ROUGH = ((2, 1.5), (5, 0.8), (12, 0.5), (30, 0.3))
_LEAST_VARIANCE = 1e-3  # of a function that is kept
_MOST_JOINT = 4  # parameters; with more, only pairs of them act together, and only in rich bases


class Basis(NamedTuple):
    """Basis functions on the unit box, each a product of functions of one parameter.

    Function f is `sizes[f]` times the `factors[f]` along the parameters `axes[f]`.
    Factor 0 is constant, 1 is linear, and the others are the Gaussians combined by `modes`, less
    their `means`. Each function's weight has a standard normal prior.
    """

    centres: Floats
    widths: Floats
    modes: Floats
    means: Floats
    axes: Integers
    factors: Integers
    sizes: Floats

    def at(self, points: Floats) -> Floats:
        """The values of the basis functions at points of the unit box, as (points, functions)."""
        return evaluate(self, np.ascontiguousarray(points), 0)[:, 0]

    def with_slopes(self, points: Floats) -> Floats:
        """The basis functions and their derivatives, as (points, 1 + parameters, functions)."""
        return evaluate(self, np.ascontiguousarray(points), points.shape[1])


def joined(parts: Sequence[Basis]) -> Basis:
    """One basis that has the basis functions of all `parts`, in order."""
    joint = max(part.axes.shape[1] for part in parts)
    axes = []
    factors = []
    modes = 0
    for part in parts:
        missing = (0, 0), (0, joint - part.axes.shape[1])
        # A function of one parameter becomes one of two, which is constant along another.
        axes.append(np.hstack([part.axes, part.axes == 0])[:, :joint])
        factors.append(np.pad(part.factors + modes * (part.factors > 1), missing))
        modes += len(part.modes)
    return Basis(
        centres=np.concatenate([part.centres for part in parts]),
        widths=np.concatenate([part.widths for part in parts]),
        modes=block_diag(*(part.modes for part in parts)),
        means=np.concatenate([part.means for part in parts]),
        axes=np.ascontiguousarray(np.vstack(axes), np.int64),
        factors=np.vstack(factors).astype(np.int32),
        sizes=np.concatenate([part.sizes for part in parts]),
    )


@cache
def bases(dimension: int) -> tuple[Basis, ...]:
    """The sets of basis functions for fitting log transition probabilities in so many parameters.

    The first is smooth and serves most transitions. The others are richer, for the transitions that
    it fits badly.
    """
    rough = _ROUGH if dimension == 1 else _ROUGH[:-1]
    richer = [rough, [(count, 3 * size) for count, size in rough], _CURVED] if dimension else []
    return _basis(dimension, _SMOOTH, rich=False), *(
        _basis(dimension, s, rich=True) for s in richer
    )


def _basis(dimension: int, scales: Sequence[tuple[int, float]], rich: bool) -> Basis:
    """Builds basis functions on the unit box from Gaussians that are as wide as their spacing.

    Each of the `scales` gives the number of spacings across the box, and the prior standard
    deviation of the Gaussians' weights. A `rich` basis keeps more functions.
    """
    most = 80 if rich else 30
    grid = np.linspace(0, 1, 257)
    centres, widths, amplitudes = np.array(
        [(k / count, 1 / count, size) for count, size in scales for k in range(-1, count + 2)]
    ).T.copy()
    gaussians = np.exp(-(((grid[:, None] - centres) / widths) ** 2) / 2) / np.pi**0.25
    means = gaussians.mean(axis=0)
    centred = (gaussians - means) * amplitudes / np.sqrt(len(grid))
    _, spreads, modes = np.linalg.svd(centred, full_matrices=False)
    modes *= amplitudes * np.sign(modes[:, :1]) / spreads[:, None]
    level = ((means * amplitudes) ** 2).sum()
    joint = dimension if dimension <= _MOST_JOINT else 1 + rich
    ratios = np.append(1, spreads**2 / level)
    products, variances = _largest_products(ratios, dimension, joint, 4 * most)
    variances *= level
    # The first mode is nearly linear, so where speed matters the plane stands in for it.
    useful = (products.sum(axis=1) > (0 if rich else 1)) & (
        variances > (1e-6 if scales is _CURVED else _LEAST_VARIANCE)
    )
    products = products[useful]
    variances = variances[useful]
    if len(variances) > most:  # products that vary equally stay or go together
        kept = variances > variances[most] * (1 + 1e-9)
        products = products[kept]
        variances = variances[kept]
    plane = np.eye(1 + dimension, dimension, -1, np.int32)
    factors = np.vstack([plane, products + (products > 0)]).astype(np.int32)
    sizes = np.concatenate([[LEVEL], np.full(dimension, SLOPE), np.sqrt(variances)])
    axes = np.argsort(factors == 0, axis=1, kind="stable")[:, : max(joint, 1)].copy()
    used = modes[: factors.max(initial=1) - 1]
    factors = np.take_along_axis(factors, axes, axis=1)
    return Basis(centres, widths, used.copy(), used @ means, axes, factors, sizes)


def _largest_products(
    ratios: Floats, dimension: int, joint: int, most: int
) -> tuple[Integers, Floats]:
    """Chooses the `most` products of one-parameter functions with the largest prior variances.

    The functions are modes with the relative variances `ratios`. Returns each product's mode along
    each parameter, of which at most `joint` are not the constant mode 0, and the products'
    variances.
    """
    products = np.zeros((1, 0), int)
    variances = np.ones(1)
    for _ in range(dimension):
        old, mode = np.indices((len(products), len(ratios))).reshape(2, -1)
        acting = np.count_nonzero(products[old], axis=1)
        # With many parameters, any two of them are less likely to act together.
        together = np.where((acting > 0) & (mode > 0), min(1, 2 / dimension), 1)
        options = variances[old] * ratios[mode] * together * (acting + (mode > 0) <= joint)
        best = np.argsort(-options, kind="stable")[:most]
        products = np.column_stack([products[old], mode])[best]
        variances = options[best]
    return products, variances


@compiled(fastmath=True)
def evaluate(basis: Basis, points: Floats, slopes: int) -> Floats:
    """The basis functions and their derivatives at points, as (points, 1 + slopes, functions).

    `slopes` is 0 for no derivatives, or the number of parameters. The compiled model of a box of
    many clusters calls this too.
    """
    centres, widths, modes, means, axes, factors, sizes = basis
    count, dimension = points.shape
    values = np.zeros((count, 1 + slopes, len(sizes)))
    table = np.zeros((2, dimension, 2 + len(modes)))  # the factors, and their derivatives
    for n in range(count):
        table[:] = 0.0
        for j in range(dimension):
            table[0, j, 0] = 1.0
            table[0, j, 1] = points[n, j] - 0.5
            table[1, j, 1] = 1.0
            for m in range(len(means)):  # a slice would take seconds to compile
                table[0, j, 2 + m] = -means[m]
            for c in range(len(centres)):
                offset = (points[n, j] - centres[c]) / widths[c]
                gaussian = np.exp(-offset * offset / 2) / np.pi**0.25
                for m in range(len(modes)):
                    table[0, j, 2 + m] += modes[m, c] * gaussian
                    table[1, j, 2 + m] -= modes[m, c] * gaussian * offset / widths[c]
        for f in range(len(sizes)):
            for by in range(-1, axes.shape[1] if slopes else 0):
                value = sizes[f]
                for k in range(axes.shape[1]):
                    value *= table[int(k == by), axes[f, k], factors[f, k]]
                values[n, 1 + axes[f, by] if by >= 0 else 0, f] = value
    return values
