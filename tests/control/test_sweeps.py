"""Menus against SciPy's products, and sweeps against trying every protocol."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import toys

from distopt.control.limits import Limits
from distopt.control.objective import Magnitude, Stability, final_yield
from distopt.control.problem import Evaluation
from distopt.control.starts import FAMILIES, random_starts
from distopt.control.sweeps import Choices

LEVELS = np.linspace(0, 1, 6)[:, None]


def swept(choices):
    starts = random_starts(
        choices.problem, choices.points[0], FAMILIES, 8, np.random.default_rng(0)
    )
    return [choices.swept(start, number) for number, start in enumerate(starts)]


@pytest.mark.parametrize("kind", ["rates", "counts", "paper"])
def test_a_menu_gives_the_products_of_its_matrices(kind):
    model, domain = toys.trap(), toys.grid_set()
    if kind != "rates":
        model = toys.estimator(kind).interpolate(toys.sampled(model, domain.nodes, 40), domain)
    points, vectors = domain.grid(9), np.random.default_rng(0).random((4, 9))
    menu = model.menu(points)
    matrices = np.array([model.matrices(point).to_scipy()[0].toarray() for point in points])
    assert abs(menu.backward(vectors) - np.einsum("kij,jk->ik", matrices, vectors)).max() < 1e-7
    assert abs(menu.forward(vectors) - np.einsum("kij,ik->jk", matrices, vectors)).max() < 1e-7


@pytest.mark.parametrize("smoothing", [0, 0.02])
@pytest.mark.parametrize("terms", [(), (Magnitude("x", 0.2),), (Stability([0], [0.5]),)])
def test_no_protocol_on_the_menu_is_better(smoothing, terms):
    model = toys.trap(3, dimension=1)
    problem = toys.problem(1, 4, smoothing=smoothing, terms=(final_yield, *terms))
    every = map(np.array, itertools.product(LEVELS, repeat=4))
    best = max(Evaluation(model, problem, values).value for values in every)
    found = swept(Choices.of(model, problem, LEVELS))
    assert max(Evaluation(model, problem, each).value for each in found) == pytest.approx(best)


def test_the_best_two_holds_are_the_best_of_all_pairs_and_switches():
    model, problem = toys.trap(dimension=1), toys.problem(1, smoothing=0.003)
    problem.limits.pinned[-1] = LEVELS[2]
    every = (np.repeat([a, LEVELS[2]], [n, 8 - n], axis=0) for a in LEVELS for n in range(1, 8))
    best = max(every, key=lambda values: Evaluation(model, problem, values).value)
    assert np.ptp(best) and (Choices.of(model, problem, LEVELS).best_two_holds() == best).all()


def test_fixed_values_and_a_trust_region_hold():
    limits = Limits.none(6, 2)
    limits.pinned[2, 1] = 0.123
    trust_region = np.broadcast_to(np.array([0.1, 0.7])[:, None, None], (2, 6, 2))
    problem = toys.problem(2, limits=replace(limits, trust_region=trust_region))
    found = np.array(swept(Choices.of(toys.trap(), problem)))
    assert (found[:, 2, 1] == 0.123).all() and 0.1 <= found.min() < 0.15 < 0.65 < found.max() <= 0.7
