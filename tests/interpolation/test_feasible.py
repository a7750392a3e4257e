from dataclasses import replace

import numpy as np
import pytest
import toys
from hypothesis import given
from hypothesis import strategies as st

from distopt import InputError
from distopt.interpolation.domain import lattice
from distopt.interpolation.feasible import feasibility_set


def test_the_set_need_not_be_convex():
    domain = toys.l_shape()
    points = np.array([[0.9, 0.5], [0.5, 1.0], [0.625, 0.625], [0.7, 0.7], [0.9, 0.6]])
    assert domain.contains(points).tolist() == [True, True, True, False, False]
    assert np.allclose(domain.project(points[3:]), [[0.625, 0.625], [0.9, 0.5]])


def test_only_faces_off_the_bounds_are_edges():
    distances = toys.l_shape().edge_distance(np.array([[1, 0], [0.9, 0.45], [0.5, 1]]))
    assert np.allclose(distances, [0.5, 0.05, 0])


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_a_full_grid_covers_its_box_and_has_no_edge(dimension):
    domain = toys.grid_set(dimension, side=3)
    points = np.random.default_rng(0).uniform(-0.5, 1.5, (200, dimension))
    assert np.allclose(domain.project(points), points.clip(0, 1), atol=1e-12)
    assert np.isinf(domain.edge_distance(points.clip(0, 1))).all()
    assert np.allclose(domain.weights(points) @ domain.nodes, points.clip(0, 1), atol=1e-6)


@given(seed=st.integers(0, 999), dimension=st.integers(1, 3))
def test_no_point_of_the_set_is_nearer_than_the_projection(seed, dimension):
    rng = np.random.default_rng(seed)
    domain = feasibility_set(rng.random((30, dimension)), toys.box(dimension), 0.2 * dimension)
    corners = domain.nodes[domain.simplices[rng.integers(len(domain.simplices), size=2000)]]
    inner = np.einsum("pk,pkd->pd", rng.dirichlet(np.full(dimension + 1, 0.3), 2000), corners)
    points = rng.uniform(-0.3, 1.3, (20, dimension))
    projected = domain.project(points)
    nearest = np.linalg.norm(points[:, None] - inner, axis=2).min(axis=1)
    assert domain.contains(inner).all() and domain.contains(projected).all()
    assert (np.linalg.norm(points - projected, axis=1) <= nearest + 1e-9).all()


def test_a_parameter_that_never_varies_is_held():
    domain = feasibility_set(np.array([[1.0, 4], [2, 4], [3, 4]]), toys.box(2, 0, 10), 0.15)
    assert domain.varying.tolist() == [True, False]
    assert domain.project(np.array([[2.5, 9], [7, 4]])).tolist() == [[2.5, 4], [3, 4]]


def test_a_single_node_is_a_set():
    domain = feasibility_set(np.array([[0.2, 0.4]]), toys.box(2), 0.1)
    assert domain.project(np.ones((1, 2))).tolist() == [[0.2, 0.4]]
    assert domain.weights(np.ones((1, 2))).tolist() == [[1]]


def test_nodes_that_cover_nothing_are_explained():
    with pytest.raises(InputError, match="one line"):
        feasibility_set(np.array([[0, 0], [0.5, 0.5], [1, 1]]), toys.box(2), 1)
    with pytest.raises(InputError, match="max_edge"):
        feasibility_set(lattice([np.array([0.0, 1])] * 2), toys.box(2), 1)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_narrower_bounds_cut_the_set_off(dimension):
    rng = np.random.default_rng(dimension)
    nodes, wide = rng.random((12 * dimension, dimension)), toys.box(dimension)
    narrow = replace(wide, lower=wide.lower + 0.3, upper=wide.upper - 0.1)
    whole, cut = (feasibility_set(nodes, bounds, 0.6) for bounds in (wide, narrow))
    points = rng.random((2000, dimension))
    inside = whole.contains(points) & narrow.contains(points)
    assert (cut.contains(points) == inside).all() and 0.05 < inside.mean() < 0.7
    assert whole.contains(cut.project(points)).all() and narrow.contains(cut.project(points)).all()
    assert np.allclose(cut.weights(points[inside]), whole.weights(points[inside]))


def test_beyond_four_parameters_the_set_is_what_lies_near_a_node():
    rng = np.random.default_rng(0)
    nodes, points = rng.uniform(0.2, 1, (40, 6)), rng.random((500, 6))
    domain = feasibility_set(nodes, toys.box(6), 0.5)
    gaps = np.linalg.norm(points[:, None] - nodes, axis=2).min(axis=1)
    boxed = ((points >= nodes.min(axis=0)) & (points <= nodes.max(axis=0))).all(axis=1)
    assert (domain.contains(points) == boxed & (gaps <= 0.5)).all() and (
        boxed & (gaps <= 0.5)
    ).any()
    moved = domain.project(points[boxed])
    assert domain.contains(moved).all()
    assert np.allclose(np.linalg.norm(moved - points[boxed], axis=1), (gaps[boxed] - 0.5).clip(0))
    assert np.allclose(domain.edge_distance(moved[gaps[boxed] > 0.5]), 0)
