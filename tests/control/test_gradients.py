import numpy as np
import pytest
import toys

from distopt import InputError, Score
from distopt.analysis.curve_mismatch import Mismatch
from distopt.control.knots import Knots
from distopt.control.objective import Magnitude, Stability, check_term, final_yield
from distopt.control.problem import Evaluation, propagate
from distopt.interpolation.cache import Approximation, GridCache

VALUES = np.random.default_rng(0).uniform(0.1, 0.9, (8, 2))


def trapped_and_hot(path):
    trapped = path.probabilities[1:, 2]
    by_probability, by_parameter = np.zeros_like(path.probabilities), np.zeros_like(path.values)
    by_probability[1:, 2], by_parameter[:, 0] = -path.values[:, 0], -trapped
    return Score(-trapped @ path.values[:, 0], by_probability, by_parameter)


TERMS = {
    "yield": final_yield,
    "stability": Stability([0, 4, 8], [0, 0.3, 0.1]),
    "magnitude": Magnitude("y", 0.7),
    "mismatch": Mismatch(np.array([0, 1.5, 3, 8]), np.array([0, 0.1, 0.2, 0.5]), np.arange(1, 5.0)),
    "own": trapped_and_hot,
}


def model(kind):
    if kind == "rates":
        return toys.trap()
    if kind == "cached":
        return GridCache(model("counts"), Approximation(toys.grid_set(), 0.1), 1e7)
    domain = toys.grid_set()
    return toys.estimator(kind).interpolate(toys.sampled(toys.trap(), domain.nodes, 40), domain)


@pytest.mark.parametrize("kind", ["rates", "counts", "paper", "cached"])
@pytest.mark.parametrize("term", TERMS)
def test_the_gradient_matches_finite_differences(kind, term):
    problem = toys.problem(terms=(TERMS[term],), smoothing=0.01, domain=toys.box(2, 0, 3))
    fitted = model(kind)
    measured = toys.differences(lambda v: Evaluation(fitted, problem, v).value, VALUES)
    assert np.allclose(Evaluation(fitted, problem, VALUES).gradient, measured, atol=1e-5)


def test_the_objective_is_the_papers():
    problem = toys.problem(terms=(final_yield, Stability([0], [0.2])), smoothing=4e-3)
    yields = toys.plain_yields(toys.trap(), VALUES)
    roughness = 8 * 4e-3 / 2 * (np.diff(VALUES, axis=0) ** 2).sum()
    expected = yields[-1] - roughness - 0.2 / 2 * ((1 - yields[1:]) ** 2).sum()
    assert Evaluation(toys.trap(), problem, VALUES).value == pytest.approx(expected)


def test_the_stability_penalty_costs_one_backward_sweep():
    cache = GridCache(toys.trap(), Approximation(toys.box(2), 0), 1e7)
    assert Evaluation(cache, toys.problem(terms=(TERMS["stability"],)), VALUES).gradient.any()
    assert cache.hits + cache.misses == 2 * len(VALUES)


def test_the_gradient_by_knots():
    knots, points = Knots(np.array([0, 3, 7]), np.array([1, 4, 7])), VALUES[:3]

    def evaluate(points):
        return Evaluation(toys.trap(), toys.problem(), knots.expand(points))

    assert np.allclose(knots.expand(points)[2], points[:2].mean(axis=0))
    measured = toys.differences(lambda p: evaluate(p).value, points)
    assert np.allclose(knots.gather(evaluate(points).gradient), measured)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: Score(s.value, s.by_probability), "wrong by_parameter"),
        (lambda s: Score(s.value, 2 * s.by_probability, s.by_parameter), "wrong by_probability"),
        (lambda s: Score(s.value, s.by_probability[1:], s.by_parameter), r"shape \(9, 4\)"),
        (lambda s: s.value, "must return"),
    ],
)
def test_a_users_mistake_in_a_term_is_caught(spoil, message):
    path = propagate(toys.trap(), toys.problem(), VALUES)
    check_term(trapped_and_hot, path)
    with pytest.raises(InputError, match=message):
        check_term(lambda path: spoil(trapped_and_hot(path)), path)


def test_skipping_rows_below_a_floor_keeps_the_gradient_exact():
    values, direction = np.random.default_rng(0).uniform(0.1, 0.9, (2, 8, 2))
    problem = toys.problem()
    skipping = GridCache(toys.trap(), Approximation(problem.domain, 0, floor=0.03), 1e7)
    above, below = (Evaluation(skipping, problem, values + s * direction) for s in (1e-6, -1e-6))
    here = Evaluation(skipping, problem, values)
    assert (here.gradient * direction).sum() == pytest.approx((above.value - below.value) / 2e-6)
    assert 1e-5 < abs(here.value - Evaluation(toys.trap(), toys.problem(), values).value) < 0.03
