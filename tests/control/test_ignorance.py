"""The search keeps away from states at parameters where they were never seen."""

import numpy as np
import pytest
import toys

from distopt.control.feedback import PolicySearch, courses_of
from distopt.control.ignorance import Ignorance
from distopt.control.problem import Evaluation
from distopt.control.steering import Steering
from distopt.control.sweeps import Choices

DOMAIN = toys.grid_set(side=5)
VALUES = np.random.default_rng(0).uniform(0.1, 0.9, (8, 2))


def posed(visits):
    """The true trap, with the ignorance of data that have these visits."""
    ignorance = Ignorance.of(toys.sampled(toys.trap(), DOMAIN.nodes, visits), DOMAIN)
    return toys.problem(domain=DOMAIN, ignorance=ignorance)


def test_the_gradient_includes_the_losses():
    problem = posed(np.random.default_rng(1).integers(0, 3, (25, 4)))
    model = toys.trap()
    objective = Evaluation(model, problem, VALUES)
    assert objective.value < 0.95 * toys.plain_yields(model, VALUES)[-1]
    slopes = toys.differences(lambda values: Evaluation(model, problem, values).value, VALUES)
    assert objective.gradient == pytest.approx(slopes, abs=1e-7)


def test_plenty_of_data_costs_nothing():
    value = Evaluation(toys.trap(), posed(1000), VALUES).value
    assert value == pytest.approx(toys.plain_yields(toys.trap(), VALUES)[-1], abs=1e-5)


def test_sweeps_and_policies_do_not_hold_the_target_where_it_was_never_seen():
    visits = np.full((25, 4), 1000)
    visits[DOMAIN.nodes[:, 0] < 0.4, toys.STATES.index("goal")] = 0
    model = toys.trap()
    ends = []
    for problem in posed(1000), posed(visits):
        swept = Choices.of(model, problem).swept(VALUES)
        courses = courses_of(problem, swept, DOMAIN.grid(81))
        chosen = PolicySearch(Steering(model, problem, courses, 1), np.arange(4)).best().chosen
        ends.append(swept[-1, 0])
    assert ends[0] < 0.1 and ends[1] > 0.2
    assert courses[chosen[:, toys.STATES.index("goal")], range(8), 0].min() > 0.3
