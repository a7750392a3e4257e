"""Sweeps against trying every protocol."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import toys

from distopt.control.limits import Limits
from distopt.control.problem import Evaluation
from distopt.control.sweeps import Menu, swept


def test_a_menu_gives_the_products_of_its_matrices():
    model, points = toys.trap(), toys.box(2).grid(9)
    later = np.random.default_rng(0).random(len(model.states))
    products = [model.matrices(point).to_scipy()[0] @ later for point in points]
    assert abs(Menu.of(model, points).expected(later).T - products).max() < 1e-7


@pytest.mark.parametrize("smoothing", [0, 0.02])
def test_no_protocol_on_a_coarser_grid_is_better(smoothing):
    model = toys.trap(3, dimension=1)
    problem = replace(toys.problem(1, limits=Limits.none(4, 1)), smoothing=smoothing)
    every = np.array([*itertools.product(np.linspace(0, 1, 6), repeat=4)])[..., None]
    best = max(Evaluation(model, problem, values).value for values in every)
    found = [Evaluation(model, problem, each).value for each in swept(model, [], problem, 2, 0)]
    assert found[0] >= best - 1e-6 and (np.diff(found) < 1e-6).all()


def test_fixed_values_and_a_corridor_hold():
    limits = Limits.none(6, 2)
    limits.pinned[2, 1] = 0.123
    corridor = np.broadcast_to(np.array([0.1, 0.7])[:, None, None], (2, 6, 2))
    problem = toys.problem(2, limits=replace(limits, corridor=corridor))
    found = np.array(swept(toys.trap(), [], problem, 1, 0))
    assert (found[:, 2, 1] == 0.123).all() and 0.1 <= found.min() < 0.15 < 0.65 < found.max() <= 0.7
