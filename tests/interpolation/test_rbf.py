import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import RBFInterpolator

from distopt import InputError
from distopt.interpolation import rbf

RNG = np.random.default_rng(0)
NODES = RNG.random((14, 2))
DATA = np.sin(RNG.normal(size=(6, 2)) * 3 @ NODES.T) + 0.02 * RNG.normal(size=(6, 14))
DATA[3:, ::3] = 0
KERNELS = rbf.Kernels.on(NODES, np.geomspace(1, 50, 12))


def scipy_fit(nodes, values, shape):
    return RBFInterpolator(nodes, values, kernel="gaussian", epsilon=shape**0.5, degree=-1)


def refitted_errors(values, shape):
    fits = (scipy_fit(np.delete(NODES, k, 0), np.delete(values, k), shape) for k in range(14))
    return np.array([values[k] - fit(NODES[k : k + 1])[0] for k, fit in enumerate(fits)])


def test_values_equal_scipy():
    chosen = rbf.best_shapes(KERNELS.error_forms(), sparse.csr_array(DATA), slice(0, len(DATA)))
    sums = rbf.Sums(chosen, sparse.csr_array(DATA))
    assert len(set(chosen)) > 1
    for point in NODES[:2].mean(axis=0), NODES[3]:
        expected = [
            scipy_fit(NODES, row, KERNELS.shapes[shape])(point[None])[0]
            for row, shape in zip(DATA, chosen, strict=True)
        ]
        values = sums.of(KERNELS.cardinal(point, np.eye(2)))[0]
        assert np.allclose(values, expected, atol=1e-7)


def test_leave_one_out_errors_equal_refitting_and_choose_the_shape():
    forms = KERNELS.error_forms()
    for row, chosen in zip(
        DATA, rbf.best_shapes(forms, sparse.csr_array(DATA), slice(0, len(DATA))), strict=True
    ):
        expected = np.array([refitted_errors(row, shape) for shape in KERNELS.shapes])
        assert np.allclose(row @ (row @ forms), (expected**2).sum(axis=1), rtol=1e-6)
        assert chosen == np.linalg.norm(expected, axis=1).argmin()


def test_singular_shapes_are_left_out():
    assert rbf.Kernels.on(NODES, np.array([1e-4, 5])).shapes.tolist() == [5]
    with pytest.raises(InputError, match=r"model\.shape_range"):
        rbf.Kernels.on(NODES, np.array([1e-4]))
