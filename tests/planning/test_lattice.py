import numpy as np
import toys

import distopt
from distopt.config import build
from distopt.planning.scheduler import Scheduler
from distopt.study.lattice import Lattice


def start(overrides=None):
    lattice = Lattice.of(distopt.load_config(toys.campaign(), overrides))
    return lattice, lattice.cover(lattice.uncovered(lattice.first_ticks, np.zeros((0, 2))))


def new_nodes(lattice, domain, *points):
    cells = lattice.beyond(domain, np.array(points))
    return sorted(tuple(node) for cell in cells for node in cell.round(9).tolist())


def test_nodes_are_added_only_beyond_the_edge_that_is_near():
    lattice, domain = start()
    assert new_nodes(lattice, domain, [0.5, 0.5]) == []
    assert new_nodes(lattice, domain, [0.58, 0.5]) == [(0.8, 0.4), (0.8, 0.6)]
    assert len(new_nodes(lattice, domain, [0.6, 0.6])) == 5


def test_the_bounds_are_no_edge():
    lattice, domain = start({"parameters.x.initial": [0.8, 1]})
    assert new_nodes(lattice, domain, [1, 0.5]) == []


def test_the_first_grid_reaches_the_fixed_values():
    _, domain = start({"parameters.x.start": 0.9})
    assert np.allclose(np.unique(domain.nodes[:, 0]), [0.4, 0.6, 0.75, 0.9])


def test_a_node_given_twice_pools_its_data():
    nodes = [{"at": {"x": 0.4, "y": 0.4}, "trajectories": 7}]
    config = distopt.load_config(toys.campaign(), {"sampling.nodes": nodes})
    plan = Scheduler(config, build.system(config)).first()
    assert len(plan.nodes) == 4
    assert [request.replicas for request in plan.requests if request.node == 0] == [7, 500]
    assert len({request.stream for request in plan.requests}) == 5
