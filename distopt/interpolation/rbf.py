"""Gaussian radial basis functions, `exp(−ε r²)`, fitted to many data sets on the same nodes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, Integers
from distopt.errors import InputError

# A flatter kernel loses the digits that both the fit and its error estimate need.
MAX_CONDITION = 1e10


@dataclass(frozen=True)
class Kernels:
    """The usable shape parameters ε for some nodes, and the inverse kernel matrix of each.

    The sum of the squared leave-one-out errors of data y is `y @ error_forms[..., shape] @ y`. Most
    transitions are seen at few nodes, so that takes far less work than the errors themselves.
    """

    shapes: Floats
    inverses: Floats
    error_forms: Floats

    @classmethod
    def on(cls, nodes: Floats, shapes: Floats) -> "Kernels":
        squared = cdist(nodes, nodes, "sqeuclidean")
        matrices = np.exp(-shapes[:, None, None] * squared)
        spectra = np.linalg.eigvalsh(matrices)
        usable = spectra[:, 0] * MAX_CONDITION > spectra[:, -1]
        if not usable.any():
            raise InputError(
                f"No shape parameter up to {shapes.max():.3g} gives a well-conditioned fit on "
                "these nodes. Raise model.shape_range, or merge nodes that nearly coincide."
            )
        inverses = np.linalg.inv(matrices[usable])
        errors = inverses / inverses.diagonal(axis1=1, axis2=2)[:, None]  # Rippa's formula
        forms = (errors @ errors.transpose(0, 2, 1)).transpose(1, 2, 0)
        return cls(shapes[usable], inverses, np.ascontiguousarray(forms))

    def fit(self, data: sparse.csr_array) -> tuple[Integers, Floats]:
        """Each row's shape with the least leave-one-out error, and its coefficients."""
        return _fit(data.indptr, data.indices, data.data, self.inverses, self.error_forms)


@dataclass(frozen=True)
class Sums:
    """Sum e is over the first functions of family `chosen[e]`. Its weights begin at `ends[e]`."""

    chosen: Integers
    ends: Integers
    weights: Floats

    @classmethod
    def join(cls, blocks: Iterable[tuple[Integers, Floats]], lengths: Integers) -> "Sums":
        """From blocks of `chosen` and `weights`. A sum over family c has `lengths[c]` terms."""
        chosen, weights = map(np.concatenate, zip(*blocks, strict=True))
        return cls(chosen, np.append(0, np.cumsum(lengths[chosen])), weights.ravel())

    def of(self, functions: Floats) -> Floats:
        """From the shape (families, parts, functions) to (parts, sums)."""
        return _combine(np.ascontiguousarray(functions), self.chosen, self.ends, self.weights)


def basis(point: Floats, nodes: Floats, shapes: Floats, stretch: Floats) -> Floats:
    """The nodes' Gaussians at a point and their derivatives, with shape (shapes, 1 + d, nodes).

    `stretch[j]` is how the point moves with parameter j.
    """
    offsets = (point - nodes).T
    kernel = np.exp(-shapes[:, None] * (offsets**2).sum(axis=0))[:, None]
    slopes = -2 * shapes[:, None, None] * (stretch @ offsets) * kernel
    return np.concatenate([kernel, slopes], axis=1)


@njit(cache=True, fastmath=True)
def _fit(
    indptr: Integers, nodes: Integers, data: Floats, inverses: Floats, forms: Floats
) -> tuple[Integers, Floats]:
    count, errors = len(indptr) - 1, np.empty(len(inverses))
    chosen, coefficients = np.zeros(count, np.int32), np.zeros((count, len(forms)))
    for e in range(count):
        errors[:] = 0.0
        for a in range(indptr[e], indptr[e + 1]):
            for b in range(indptr[e], a + 1):
                form, weight = forms[nodes[a], nodes[b]], data[a] * data[b] * (1 + (a != b))
                for shape in range(len(errors)):
                    errors[shape] += weight * form[shape]
        best = 0
        for shape in range(len(errors)):
            if errors[shape] < errors[best] * (1 - 1e-9):  # a tie must not be settled by rounding
                best = shape
        chosen[e], own = best, coefficients[e]
        for a in range(indptr[e], indptr[e + 1]):
            row = inverses[best, nodes[a]]
            for k in range(len(own)):
                own[k] += data[a] * row[k]
    return chosen, coefficients


@njit(cache=True, fastmath=True)
def _combine(functions: Floats, chosen: Integers, ends: Integers, weights: Floats) -> Floats:
    parts = functions.shape[1]
    values = np.empty((parts, len(chosen)))
    for j in range(0, parts, 3):  # three at a time share the reading of the weights
        k, m = min(j + 1, parts - 1), min(j + 2, parts - 1)
        for e in range(len(chosen)):
            family, first = np.uint32(chosen[e]), np.uint64(ends[e])
            a = b = c = 0.0
            for n in range(np.uint64(ends[e + 1]) - first):
                weight = weights[first + n]
                a += weight * functions[family, j, n]
                b += weight * functions[family, k, n]
                c += weight * functions[family, m, n]
            values[j, e], values[k, e], values[m, e] = a, b, c
    return values
