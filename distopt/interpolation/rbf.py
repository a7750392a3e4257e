"""Gaussian radial basis functions, `exp(−ε r²)`, fitted to many data sets on the same nodes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.errors import InputError

# A flatter kernel loses the digits that both the fit and its error estimate need.
MAX_CONDITION = 1e10


@dataclass(frozen=True)
class Kernels:
    """The Gaussian kernels `exp(−ε r²)` on some nodes, for each well-conditioned ε in `shapes`.

    `spectra` and `modes` are the eigenvalues and eigenvectors of each ε's kernel matrix.
    """

    nodes: Floats
    shapes: Floats
    spectra: Floats
    modes: Floats

    @classmethod
    def on(cls, nodes: Floats, shapes: Floats) -> "Kernels":
        squared = cdist(nodes, nodes, "sqeuclidean")
        spectra, modes = np.linalg.eigh(np.exp(-shapes[:, None, None] * squared))
        usable = spectra[:, 0] * MAX_CONDITION > spectra[:, -1]
        if not usable.any():
            raise InputError(
                f"No shape parameter up to {shapes.max():.3g} gives a well-conditioned fit on "
                "these nodes. Raise model.shape_range, or merge nodes that nearly coincide."
            )
        return cls(nodes, shapes[usable], spectra[usable], modes[usable])

    def error_forms(self) -> Floats:
        """The quadratic forms of the leave-one-out error, with shape (nodes, nodes, shapes).

        The squared errors of data y sum to `y @ forms[..., shape] @ y`.
        Most transitions are seen at few nodes, so that takes far less work than the errors do.
        """
        inverses = self.modes / self.spectra[:, None] @ self.modes.mT
        errors = inverses / inverses.diagonal(axis1=1, axis2=2)[:, None]  # Rippa's formula
        return np.ascontiguousarray((errors @ errors.mT).transpose(1, 2, 0))

    def cardinal(self, point: Floats, stretch: Floats) -> Floats:
        """The cardinal functions, each 1 at one node and 0 at the others, at a scaled `point`.

        With their derivatives, they have the shape (shape parameters, 1 + parameters, nodes).
        `stretch[j]` is the derivative of the point by parameter j. Going through the eigenvectors
        confines rounding errors to the modes that smooth data lack. The inverse matrix would spread
        them over all modes.
        """
        gaussians = basis(point, self.nodes, self.shapes, stretch)
        return gaussians @ self.modes / self.spectra[:, None] @ self.modes.mT


def best_shapes(forms: Floats, data: sparse.csr_array, rows: slice) -> Integers:
    """The index of the RBF shape parameter with the least leave-one-out error, for some data sets.

    The data sets are these `rows` of `data` (transitions, nodes), and `forms` come from
    `Kernels.error_forms`.
    """
    return _best_shapes(forms, data.indptr[rows.start : rows.stop + 1], data.indices, data.data)


@dataclass(frozen=True)
class Sums:
    """One weighted sum of interpolating functions for each entry of a transition matrix.

    Sum e has the weights in row e of `weights` (entries, nodes), and the functions of RBF shape
    parameter number `chosen[e]`.
    """

    chosen: Integers
    weights: sparse.csr_array

    def of(self, functions: Floats) -> Floats:
        """Evaluates each matrix entry's weighted sum of the interpolating `functions`.

        Those have the shape (shape parameters, parts, nodes), where the parts are the value and its
        derivatives. The result has the shape (parts, entries).
        """
        # NumPy asks for huge pages, which a large array fills far faster than Numba's own.
        values = np.empty((functions.shape[1], len(self.chosen)))
        terms = self.weights.indptr, self.weights.indices, self.weights.data
        _combine(np.ascontiguousarray(functions.mT), self.chosen, *terms, values)
        return values


def basis(point: Floats, nodes: Floats, shapes: Floats, stretch: Floats) -> Floats:
    """The Gaussian RBF around each node, and its derivatives, at a scaled `point`.

    The result has the shape (shapes, 1 + parameters, nodes), for the shape parameters ε in
    `shapes`. `stretch[j]` is the derivative of the point by parameter j.
    """
    offsets = (point - nodes).T
    kernel = np.exp(-shapes[:, None] * (offsets**2).sum(axis=0))[:, None]
    slopes = -2 * shapes[:, None, None] * (stretch @ offsets) * kernel
    return np.concatenate([kernel, slopes], axis=1)


@compiled(fastmath=True)
def _best_shapes(forms: Floats, indptr: Integers, nodes: Integers, data: Floats) -> Integers:
    chosen = np.zeros(len(indptr) - 1, np.int32)
    errors = np.empty(forms.shape[2])
    for e in range(len(chosen)):
        errors[:] = 0.0
        for a in range(indptr[e], indptr[e + 1]):
            for b in range(indptr[e], a + 1):
                form = forms[nodes[a], nodes[b]]
                weight = data[a] * data[b] * (1 if a == b else 2)
                for shape in range(len(errors)):
                    errors[shape] += weight * form[shape]
        least = errors[0]
        for shape in range(len(errors)):
            if errors[shape] < least * (1 - 1e-9):  # a tie must not be settled by rounding
                least = errors[shape]
                chosen[e] = shape
    return chosen


@compiled()
def _combine(
    functions: Floats,
    chosen: Integers,
    indptr: Integers,
    indices: Integers,
    weights: Floats,
    values: Floats,
) -> None:
    """Fills `values` (parts, entries) with each matrix entry's weighted sum of `functions`.

    Those have the shape (shape parameters, nodes, parts), where the parts are the value and its
    derivatives. Entry e takes shape parameter `chosen[e]`, and row e of the CSR matrix of
    `weights`. SciPy's sparse product takes 1.4 times as long, which adds about a tenth to
    `distopt optimize` with the paper's estimator.
    """
    parts = len(values)
    for j in range(0, parts, 3):  # three at a time share the reading of the weights
        k = np.uint32(min(j + 1, parts - 1))
        m = np.uint32(min(j + 2, parts - 1))
        for e in range(len(chosen)):
            family = np.uint32(chosen[e])
            first = second = third = 0.0
            for n in range(np.uint64(indptr[e]), np.uint64(indptr[e + 1])):
                weight = weights[n]
                term = np.uint32(indices[n])
                first += weight * functions[family, term, np.uint32(j)]
                second += weight * functions[family, term, k]
                third += weight * functions[family, term, m]
            values[j, e] = first
            values[k, e] = second
            values[m, e] = third
