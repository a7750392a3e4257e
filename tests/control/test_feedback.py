import itertools
from dataclasses import replace

import numpy as np
import pytest
import toys

from distopt.control.ascent import Method, ascend
from distopt.control.feedback import PolicySearch, courses_of
from distopt.control.problem import local_map
from distopt.control.replanning import replanned_values
from distopt.control.steering import Steering

MODEL = toys.trap(dimension=1)
SIGHTED = np.arange(4)


def dense(point):
    return MODEL.matrices(np.array(point, float)).to_scipy()[0].toarray()


def steering(count, settings, every=1, problem=None, protocol=None):
    problem = problem or toys.problem(1, count)
    protocol = np.zeros((count, 1)) if protocol is None else protocol
    return Steering(MODEL, problem, courses_of(problem, protocol, np.array(settings)), every)


@pytest.mark.parametrize("observed", [SIGHTED, [0, 1, 1, 2], [0, 0, 1, 1], [0, 0, 0, 0]])
@pytest.mark.parametrize("every", [1, 2])
def test_dynamic_programming_finds_the_best_of_all_policies(observed, every):
    matrices = np.array([np.linalg.matrix_power(dense([x]), every) for x in (0, 1)])
    choices = itertools.product((0, 1), repeat=max(observed) + 1)
    rules = [matrices[np.array(choice)[observed], range(4)] for choice in choices]
    best = max((a @ b @ c)[0, 3] for a, b, c in itertools.product(rules, repeat=3))
    equations = steering(3 * every, [[1.0]], every)
    found = PolicySearch(equations, np.array(observed)).best()
    assert found.objective == pytest.approx(best, rel=1e-5)
    assert equations.yields(found.chosen[:, observed])[-1] == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("every", [1, 3])
def test_the_forward_and_the_backward_equation_agree_at_all_times(every):
    rng = np.random.default_rng(0)
    equations = steering(8, [[0.3], [0.9]], every, protocol=rng.random((8, 1)))
    choice = rng.integers(3, size=(len(equations.periods), 4))
    expected = (np.array([*equations.flows(choice)]) * equations.values(choice)).sum(axis=(1, 2))
    assert expected == pytest.approx(np.full(9, equations.yields(choice)[-1]), rel=1e-6)


def test_a_price_leaves_few_settings_and_costs_little():
    equations = steering(20, np.linspace([0], [1], 51))
    best = PolicySearch(equations, SIGHTED).best().objective
    courses, chosen = PolicySearch(equations, SIGHTED, price=0.002).with_few_settings()
    assert len(courses) <= 4
    assert replace(equations, courses=courses).yields(chosen)[-1] > best - 0.01


def test_replanning_lies_between_open_loop_and_exact_and_both_keep_fixed_values():
    problem = toys.problem(1)
    problem.limits.pinned[3] = 0.77
    open_loop = ascend(MODEL, problem, np.linspace([1], [0], 8), Method())
    values = replanned_values(local_map(MODEL), problem, open_loop.values, Method())
    steps = [[dense(point)[i] for i, point in enumerate(points)] for points in values]
    equations = steering(8, problem.domain.grid(101), 1, problem, open_loop.values)
    exact = PolicySearch(equations, SIGHTED).best().objective
    assert open_loop.objective + 0.02 < np.linalg.multi_dot(steps)[0, 3] < exact + 1e-4
    assert (values[3] == 0.77).all() and (equations.courses[:, 3] == 0.77).all()
