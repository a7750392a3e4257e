import numpy as np
import pytest
import toys

from distopt.control.problem import propagate
from distopt.control.sensitivity import sensitivity
from distopt.estimation.estimators import PaperEstimator

TRUE, DOMAIN = toys.trap(), toys.grid_set()
ON_NODES = DOMAIN.nodes[[9, 9, 9, 5, 5, 4, 4, 4]]


def analyse(model, values, visits=400, domain=DOMAIN, seed=0):
    local = toys.sampled(TRUE, domain.nodes, visits, seed)
    return sensitivity(model, domain, local, propagate(model, toys.problem(), values))


def test_the_variance_is_that_of_repeated_sampling():
    yields = []
    for seed in range(400):
        local = toys.sampled(TRUE, DOMAIN.nodes[[9, 5, 4]], 400, seed)
        matrices = local.matrices(local.shares)
        powers = [
            np.linalg.matrix_power(m.toarray(), n) for m, n in zip(matrices, (3, 2, 3), strict=True)
        ]
        yields.append(np.linalg.multi_dot(powers)[0, 3])
    found = analyse(TRUE, ON_NODES)
    assert found.variance(np.full((16, 4), 400)) == pytest.approx(np.var(yields), rel=0.2)
    assert found.passes.sum() == pytest.approx(8)
    assert np.flatnonzero(found.spread.any(axis=1)).tolist() == [4, 5, 9]


def test_the_misfit_is_what_the_raw_counts_would_change():
    local = toys.sampled(TRUE, DOMAIN.nodes, 4000)
    raw = toys.plain_yields(PaperEstimator().interpolate(local, DOMAIN), ON_NODES)[-1]
    found = analyse(TRUE, ON_NODES, 4000)
    assert found.misfit == pytest.approx(raw - found.path.yields[-1], abs=2e-4)
    assert abs(found.misfit) > 1e-3


def test_the_interpolation_error_vanishes_on_nodes_and_falls_with_their_spacing():
    assert analyse(TRUE, ON_NODES).interpolation_error == 0
    between = np.tile([1 / 3, 0], (8, 1))
    coarse, fine = (analyse(TRUE, between, domain=toys.grid_set(side=n)) for n in (2, 5))
    assert coarse.interpolation_error > 5 * fine.interpolation_error > 0


def test_the_curvature_is_that_of_a_plain_blend():
    values = np.array([[0.5, 0.1]] * 3 + [[0.9, 0.8], [0.45, 0.1], [1, 1], [0, 0.5], [0.5, 0.1]])
    found = analyse(TRUE, values)
    roots = np.array([TRUE.matrices(node).to_scipy()[0].toarray() for node in DOMAIN.nodes]) ** 0.2
    for n, weights in enumerate(DOMAIN.weights(values)):
        blend = np.tensordot(weights, roots, 1) ** 5
        change = blend @ found.values[n + 1] / blend.sum(axis=1) - found.values[n]
        assert found.curvature[n] == pytest.approx(found.path.probabilities[n] @ change, abs=1e-9)
    assert abs(found.curvature).max() > 1e-4
