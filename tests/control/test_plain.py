"""The compiled steps against the plain ones, on a model large enough for single precision."""

import numpy as np
import plain
import pytest
import toys
from scipy import sparse

from distopt.control.problem import Evaluation
from distopt.estimation.estimators import PaperEstimator
from distopt.interpolation.cache import Approximation, GridCache
from distopt.interpolation.tables import tabulate

SIZE, DOMAIN, SHAPES = 700, toys.grid_set(), np.geomspace(3, 12, 20)
PROTOCOL = np.linspace([0.1, 0.8], [0.9, 0.3], 12)


@pytest.fixture(scope="module")
def local():
    rng = np.random.default_rng(0)
    rates = rng.random((SIZE, SIZE)) ** 4 * (
        rng.random((SIZE, SIZE)) < np.linspace(0, 0.4, SIZE)[:, None]
    )
    slopes = rng.normal(size=(SIZE, SIZE, 2))
    counts = [sparse.csr_array(rng.poisson(30 * rates * np.exp(slopes @ n))) for n in DOMAIN.nodes]
    states = tuple((i,) for i in range(SIZE))
    return toys.local_models(states, DOMAIN.nodes, counts, {})


def test_the_papers_fit(local):
    model = PaperEstimator(shapes=20, shape_range=(3, 12)).interpolate(local, DOMAIN)
    table = tabulate(local, DOMAIN)
    kernels, values = plain.kernel_matrices(table.nodes, SHAPES), table.shares.toarray()
    fit = plain.fit_batched(kernels, values)
    for entry in range(1000, len(values), 1000):
        assert entry in fit[plain.fit_entry(kernels, values[entry])[0]][0]
    expected = plain.matrices(PROTOCOL[3], table.nodes, SHAPES, fit, table.rows, table.columns)
    transition, derivatives = model.matrices(PROTOCOL[3]).to_scipy()
    for ours, theirs in zip([transition, *derivatives], expected, strict=True):
        assert abs(ours - theirs).max() < 1e-8


@pytest.mark.parametrize("estimator", ["counts", "paper"])
def test_the_objective_and_its_gradient(local, estimator):
    cache = GridCache(
        toys.estimator(estimator).interpolate(local, DOMAIN), Approximation(DOMAIN, 1 / 8), 1e9
    )
    served = cache.matrices(PROTOCOL[0])
    assert served.values.dtype == np.float32 and (
        estimator == "counts" or len(served.small.indices)
    )

    def lookup(point):
        transition, derivatives = cache.matrices(point).to_scipy()
        return [transition, *derivatives], np.zeros(2)

    start, target = np.eye(SIZE)[-1], np.arange(SIZE) % 3 == 0
    problem = toys.problem(intervals=12, start=start, target=target, smoothing=1e-3)
    value, gradient = plain.objective(lookup, PROTOCOL, start, target, problem.smoothing_weight)
    ours = Evaluation(cache, problem, PROTOCOL)
    assert ours.value == pytest.approx(value, abs=1e-7 * len(PROTOCOL))
    assert np.allclose(ours.gradient, gradient(), atol=1e-6)
