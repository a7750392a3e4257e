import numpy as np
import pytest
import toys
from hypothesis import given
from hypothesis import strategies as st

from distopt.estimation.estimators import PaperEstimator
from distopt.interpolation.cache import Approximation, GridCache
from distopt.interpolation.feasible import feasibility_set
from distopt.interpolation.normalize import normalize
from distopt.markov.matrices import Matrices

TRUE, DOMAIN = toys.trap(), toys.grid_set()
both = pytest.mark.parametrize("estimator", ["counts", "paper"])


def fitted(estimator, visits, domain=DOMAIN, seed=0):
    return toys.estimator(estimator).interpolate(
        toys.sampled(TRUE, domain.nodes, visits, seed), domain
    )


def normalized(pattern, raw, prune_ratio):
    normalize(*pattern, raw, prune_ratio)
    return Matrices(*pattern, raw, np.zeros(len(raw) - 1))


def dense(model, point):
    return model.matrices(np.array(point)).to_scipy()[0].toarray()


@both
@given(seed=st.integers(0, 999), visits=st.sampled_from([0, 1, 3, 50]), spacing=st.floats(0, 0.25))
def test_every_served_matrix_is_stochastic(estimator, seed, visits, spacing):
    rng, domain = np.random.default_rng(seed), toys.l_shape()
    model = fitted(estimator, rng.integers(0, visits + 1, (len(domain.nodes), 4)), domain, seed)
    cache = GridCache(model, Approximation(domain, round(spacing, 3)), 1e6)
    for point in domain.project(rng.uniform(-0.2, 1.2, (10, 2))):
        transition, derivatives = cache.matrices(point).to_scipy()
        assert transition.min() >= 0
        assert np.allclose(transition.sum(axis=1), 1, atol=1e-12)
        assert all(np.allclose(derivative.sum(axis=1), 0) for derivative in derivatives)


@both
def test_derivatives_are_those_of_the_normalized_matrix(estimator):
    model = fitted(estimator, 30)
    for point in np.random.default_rng(0).uniform(0.05, 0.95, (10, 2)):
        derivatives = [d.toarray() for d in model.matrices(point).to_scipy()[1]]
        assert np.allclose(
            derivatives, toys.differences(lambda p: dense(model, p), point), atol=1e-5
        )


@both
def test_plenty_of_data_gives_the_true_matrix_between_nodes(estimator):
    model = fitted(estimator, 10**6, toys.grid_set(side=6))
    assert np.allclose(dense(model, [0.31, 0.52]), dense(TRUE, [0.31, 0.52]), atol=0.003)


def test_the_papers_recipe_passes_through_the_local_models():
    local = toys.sampled(TRUE, DOMAIN.nodes, 40)
    model = PaperEstimator().interpolate(local, DOMAIN)
    for node, matrix in zip(DOMAIN.nodes, local.matrices(local.shares), strict=True):
        assert np.allclose(dense(model, node), matrix.toarray(), atol=1e-5)


@pytest.mark.parametrize("seen", [0, 5])
def test_a_row_weighs_as_much_as_it_has_data(seen):
    visits = np.full((16, 4), 50_000)
    visits[5] = seen
    node = DOMAIN.nodes[5]
    errors = {
        e: abs(dense(fitted(e, visits), node) - dense(TRUE, node)).max()
        for e in ("counts", "paper")
    }
    assert errors["counts"] < 0.01 < 0.1 < errors["paper"]


def test_normalizing_by_the_papers_rules():
    raw = np.array([[0.8, 0.2, 1e-5, -0.1, 0.01, 0.005, 1, 1], [1, 2, 3, 4, 5, 6, 7, 8]])
    pattern = np.array([0, 4, 6, 7, 8], np.int32), np.array([0, 1, 2, 3, 0, 1, 2, 3], np.int32)
    transition, (derivative,) = normalized(pattern, raw, 40_000).to_scipy()
    assert np.allclose(
        transition.toarray()[0], np.array([0.8, 0.20001, 0, 0]) / 1.00001, rtol=1e-12
    )
    assert (transition.toarray()[1:] == np.eye(4)[1:]).all()
    assert derivative[0, 1] == pytest.approx((5 - 6 * 0.20001 / 1.00001) / 1.00001)


@both
def test_a_constant_parameter_is_held(estimator):
    domain = feasibility_set(np.array([[0.1, 0.4], [0.2, 0.4], [0.3, 0.4]]), toys.box(2), 0.2)
    derivatives = fitted(estimator, 5000, domain).matrices(np.array([0.15, 0.4])).to_scipy()[1]
    assert abs(derivatives[0]).max() > 0.1 and abs(derivatives[1]).max() == 0


def test_the_model_is_never_evaluated_outside_the_set():
    with pytest.raises(ValueError, match="outside the feasibility set"):
        fitted("counts", 10, toys.l_shape()).matrices(np.array([0.9, 0.9]))


def test_the_cache_corrects_to_first_order():
    point = np.array([0.5, 0.5])
    errors = [
        abs(
            dense(GridCache(TRUE, Approximation(toys.box(2), h), 1e6), point + 0.4 * h)
            - dense(TRUE, point + 0.4 * h)
        ).max()
        for h in (0.05, 0.025)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_the_cache_keeps_the_most_recent_within_its_limit():
    cache = GridCache(TRUE, Approximation(toys.box(2), 0.1), limit=3500)
    for x in (0.1, 0.11, 0.2, 0.09, 0.3, 0.1, 0.2):
        cache.matrices(np.array([x, 0.5]))
        assert cache.nbytes <= 3500
    assert (cache.hits, cache.misses) == (3, 4)


def test_the_cache_keeps_a_shared_pattern_once():
    cache, points = (
        GridCache(fitted("counts", 50), Approximation(DOMAIN, 0), limit=5000),
        DOMAIN.nodes[:3],
    )
    *_, before, last = map(cache.matrices, [*points, *points])
    assert np.shares_memory(before.indices, last.indices)
    assert cache.nbytes == 3 * (1000 + last.nbytes - last.indices.nbytes)
    assert (cache.release(), cache.nbytes) == (5000, 0)


def test_a_caller_cannot_damage_the_model():
    model = fitted("paper", 50)
    before, given = dense(model, [0.5, 0.5]), model.matrices(np.array([0.5, 0.5]))
    given.indices[:], given.indptr[:], given.values[:] = 0, 0, 0
    assert (dense(model, [0.5, 0.5]) == before).all()


def test_dropped_entries_do_not_reach_scipy():
    raw = np.array([[0.5, 0.5, -0.1, 1, 1]])
    pattern = np.array([0, 3, 4, 5], np.int32), np.array([0, 1, 2, 1, 2], np.int32)
    assert normalized(pattern, raw, 100).to_scipy()[0].indices.tolist() == [0, 1, 1, 2]
