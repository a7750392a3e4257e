from dataclasses import replace

import numpy as np
import pytest
import toys
from scipy import linalg, sparse

from distopt import InputError, Matrices, RateModel
from distopt.markov.equilibrium import long_time_limit
from distopt.markov.model import Restricted, check_derivatives
from distopt.markov.patterns import align


def generator(rates):
    rates = rates - np.diag(rates.diagonal())
    return rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize(("spread", "size"), [(1, 9), (12, 9), (5, 50)])
def test_the_exponential_and_its_derivative_equal_scipy(spread, size):
    rng, shape = np.random.default_rng(spread), (size, size)
    rates = np.exp(rng.uniform(-spread, spread, shape)) * (rng.random(shape) < 0.4)
    slope = rates * rng.normal(size=shape)
    model = RateModel(range(size), ["x"], 0.3, lambda _: (sparse.csr_array(rates), [slope]))
    transition, (derivative,) = model.matrices(np.zeros(1)).to_scipy()
    expected = linalg.expm_frechet(0.3 * generator(rates), 0.3 * generator(slope))
    assert np.allclose(transition.toarray(), expected[0], atol=1e-10)
    assert np.allclose(derivative.toarray(), expected[1], atol=1e-9)


def test_a_rare_step_beside_a_fast_one_keeps_its_digits():
    rates = np.array([[0, 1e-11, 0], [0, 0, 1e5], [0, 0, 0]])
    model = RateModel("abc", [], 1.0, lambda _: (rates, []))
    transition = model.matrices(np.zeros(0)).to_scipy()[0]
    assert transition[0, 2] == pytest.approx(1e-11 * (1 - 1e-5), rel=1e-8, abs=0)


def test_what_rounding_leaves_below_zero_is_zero():
    matrix = np.array([[1, 0.3 - 0.1 - 0.2], [0, 1]])
    assert Matrices.from_arrays(matrix, [0 * matrix]).to_scipy()[0].min() == 0
    with pytest.raises(InputError, match="negative entry"):
        Matrices.from_arrays([[1.001, -0.001], [0, 1]], [0 * matrix])


def test_products_equal_scipy_even_where_the_expansion_goes_negative():
    rng = np.random.default_rng(0)
    anchor = toys.trap().matrices(np.array([0.5, 0.5]))
    far = replace(anchor, offset=np.array([0.45, -0.3]))
    transition, derivatives = far.to_scipy()
    before, later = rng.dirichlet(np.ones(4)), rng.random(4)
    assert (anchor.values[0] + far.offset @ anchor.values[1:]).min() < 0
    assert transition.min() >= 0 and np.allclose(transition.sum(axis=1), 1)
    assert np.allclose(far.forward(before), before @ transition)
    earlier, gradient = far.backward(before, later)
    assert np.allclose(earlier, transition @ later)
    assert np.allclose(gradient, [before @ derivative @ later for derivative in derivatives])
    measured = toys.differences(
        lambda o: replace(anchor, offset=o).forward(before) @ later, far.offset
    )
    assert np.allclose(gradient, measured)


@pytest.mark.parametrize(("size", "dimension"), [(1, 1), (2, 2), (9, 4), (40, 2)])
def test_products_equal_scipy_for_any_row_length_and_dimension(size, dimension):
    rng = np.random.default_rng(size)
    matrix = np.tril(rng.random((size, size)))
    matrix /= matrix.sum(axis=1, keepdims=True)
    slopes = matrix * rng.normal(size=(dimension, size, size))
    moved = replace(Matrices.from_arrays(matrix, slopes), offset=rng.normal(size=dimension))
    (transition, derivatives), (before, later) = moved.to_scipy(), rng.random((2, size))
    assert np.allclose(moved.forward(before), before @ transition)
    earlier, gradient = moved.backward(before, later)
    assert np.allclose(earlier, transition @ later)
    assert np.allclose(gradient, [before @ derivative @ later for derivative in derivatives])


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.5, 0.2], [0.5, 0.8]], "Row 0 .* sums to 0.7"),
        ([[1.5, -0.5], [0, 1]], "negative"),
        ([[np.nan, 0], [0, 1]], "NaN"),
        ([[1, 0]], "square"),
    ],
)
def test_a_matrix_that_is_not_stochastic_is_refused(matrix, message):
    with pytest.raises(InputError, match=message):
        Matrices.from_arrays(np.array(matrix), [])


def test_a_wrong_derivative_is_caught():
    right = toys.trap()
    wrong = replace(right, rates=lambda v: (right.rates(v)[0], right.rates(v)[1][::-1]))
    check_derivatives(right, np.full(2, 0.3), np.ones(2))
    with pytest.raises(InputError, match="derivative by x"):
        check_derivatives(wrong, np.full(2, 0.3), np.ones(2))


def test_fixing_and_reordering_parameters():
    whole = toys.trap(dimension=3)
    part = Restricted(whole, ("z", "x"), {"y": 0.2}).matrices(np.array([0.9, 0.4]))
    assert (part.values == whole.matrices(np.array([0.4, 0.2, 0.9])).values[[0, 3, 1]]).all()


def test_the_equilibrium_is_the_limit_of_powers():
    transition = toys.trap().matrices(np.array([0.3, 0.6])).to_scipy()[0]
    limit, unique = long_time_limit(transition, np.eye(4)[0])
    assert unique
    assert np.allclose(limit, np.linalg.matrix_power(transition.toarray(), 2**20)[0])


def test_two_absorbing_states_have_no_unique_equilibrium():
    transition = sparse.csr_array([[0.6, 0.1, 0.3], [0, 1, 0], [0, 0, 1]])
    limit, unique = long_time_limit(transition, np.eye(3)[0])
    assert not unique
    assert np.allclose(limit, [0, 0.25, 0.75])


@pytest.mark.parametrize("density", [0, 0.1, 1])
def test_aligned_matrices_keep_their_entries(density):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(3, 12, 12)) * (rng.random((3, 12, 12)) < density)
    entries = align(list(map(sparse.csr_array, dense)))
    rows, columns = np.nonzero(dense.any(axis=0) | np.eye(12, dtype=bool))
    assert (entries.rows == rows).all() and (entries.indices == columns).all()
    assert (entries.values.toarray() == dense[:, rows, columns].T).all()
