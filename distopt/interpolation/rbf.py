"""Gaussian radial basis functions, `exp(−ε r²)`, fitted to many data sets on the same nodes."""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, Integers
from distopt.errors import InputError

# A flatter kernel loses the digits that both the fit and its error estimate need.
MAX_CONDITION = 1e10


@dataclass(frozen=True)
class Kernels:
    """The usable shape parameters ε for some nodes, and the inverse kernel matrix of each."""

    nodes: Floats
    shapes: Floats
    inverses: Floats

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
        return cls(nodes, shapes[usable], np.linalg.inv(matrices[usable]))

    def leave_one_out(self, data: Floats, shape: int) -> Floats:
        """Each datum minus the fit without it, by Rippa's formula. `data` is (entries, nodes)."""
        inverse = self.inverses[shape]
        return data @ (inverse / inverse.diagonal())

    def fit(self, data: Floats) -> tuple[Integers, Floats]:
        """Each row's shape with the least leave-one-out error, and its coefficients."""
        least = np.full(len(data), np.inf)
        chosen = np.zeros(len(data), np.int32)
        for shape in range(len(self.shapes)):
            errors = self.leave_one_out(data, shape)
            size = np.einsum("ek,ek->e", errors, errors)
            better = size < least * (1 - 1e-9)  # a tie must not be settled by rounding
            least[better], chosen[better] = size[better], shape
        coefficients = np.empty_like(data)
        for shape in np.unique(chosen):
            coefficients[chosen == shape] = data[chosen == shape] @ self.inverses[shape]
        return chosen, coefficients


def evaluate(
    point: Floats, nodes: Floats, shapes: Floats, chosen: Integers, coefficients: Floats
) -> Floats:
    """The fits at a point, then their derivatives by each coordinate: shape (1 + d, entries)."""
    return _combine(basis(point, nodes, shapes), chosen, coefficients)


def basis(point: Floats, nodes: Floats, shapes: Floats) -> Floats:
    """The nodes' Gaussians at a point and their derivatives, with shape (shapes, 1 + d, nodes)."""
    offsets = (point - nodes).T
    kernel = np.exp(-shapes[:, None] * (offsets**2).sum(axis=0))[:, None]
    slopes = -2 * shapes[:, None, None] * offsets * kernel
    return np.ascontiguousarray(np.concatenate([kernel, slopes], axis=1))


@njit(cache=True, fastmath=True)
def _combine(basis: Floats, chosen: Integers, coefficients: Floats) -> Floats:
    values = np.empty((basis.shape[1], len(chosen)))
    for e in range(len(chosen)):
        weights = coefficients[e]
        for j in range(basis.shape[1]):
            functions = basis[chosen[e], j]
            total = 0.0
            for k in range(len(weights)):
                total += weights[k] * functions[k]
            values[j, e] = total
    return values
