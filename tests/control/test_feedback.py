import itertools
from dataclasses import replace

import numpy as np
import pytest
import toys

from distopt import InputError
from distopt.control.ascent import Method, ascend
from distopt.control.feedback import exact_policy, replanning_policy
from distopt.control.limits import Limits
from distopt.control.problem import local_map, propagate

MODEL = toys.trap(dimension=1)
RUN = local_map(MODEL)


def test_dynamic_programming_finds_the_best_of_all_policies():
    points = np.array([[0.0], [1.0]])
    matrices = np.array([MODEL.matrices(point).to_scipy()[0].toarray() for point in points])
    rules = [matrices[list(rule), range(4)] for rule in itertools.product((0, 1), repeat=4)]
    best = max((a @ b @ c)[0, 3] for a, b, c in itertools.product(rules, repeat=3))
    problem = toys.problem(1, 3)
    policy = exact_policy(RUN, problem, np.zeros((3, 1)), points)
    assert propagate(MODEL, problem, policy).yields[-1] == pytest.approx(best, rel=1e-5)


def test_replanning_lies_between_open_loop_and_exact_and_both_keep_fixed_values():
    problem = toys.problem(1)
    problem.limits.pinned[3] = 0.77
    open_loop = ascend(MODEL, problem, np.linspace([1], [0], 8), Method())
    policies = [
        replanning_policy(RUN, problem, open_loop.values, Method()),
        exact_policy(RUN, problem, open_loop.values, problem.domain.grid(101)),
    ]
    replanned, exact = (propagate(MODEL, problem, policy).yields[-1] for policy in policies)
    assert open_loop.objective + 0.02 < replanned < exact + 1e-4
    assert all((policy[3] == 0.77).all() for policy in policies)


def test_rate_limits_are_refused():
    problem = toys.problem(1, limits=replace(Limits.none(8, 1), rise=np.ones((7, 1))))
    with pytest.raises(InputError, match="max_rise"):
        exact_policy(RUN, problem, np.zeros((8, 1)), np.zeros((1, 1)))
