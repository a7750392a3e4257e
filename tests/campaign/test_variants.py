"""A planner and an estimator that the package does not know, each written as one class."""

from types import SimpleNamespace

import numpy as np
import pytest
import toys
from numpy.polynomial import polynomial

import distopt
from distopt.estimation.estimators import Estimator
from distopt.interpolation.normalize import normalize
from distopt.planning.allocation import Allocation, Run
from distopt.planning.planner import Planner
from distopt.store.run import RunStore

HERE = {"resources.ray": False, "verification.replicas": 0, "parameters.x": {"bounds": [0, 1]}}


class Greedy(Planner):
    """Runs the best protocol itself, until its yield is precise enough."""

    def doubts(self):
        return {}

    def allocation(self, doubts, room, reach):
        return Allocation(runs=[Run(self.solution.optima[0].values, int(room.spent))])


class Polynomials(Estimator):
    """Fits a cubic in one parameter to each entry, and takes the rows as they come."""

    def entries(self, table, domain, map_blocks):
        cubics = polynomial.polyfit(table.nodes[:, 0], table.shares.toarray().T, 3)

        def at(point, stretch):
            values = polynomial.polyval(point[0], cubics)
            slopes = polynomial.polyval(point[0], polynomial.polyder(cubics))
            raw = np.vstack([values, stretch * slopes])
            normalize(table.indptr, table.columns, raw, 1e9)
            return raw

        return SimpleNamespace(at=at)


def true_yield(result):
    return toys.plain_yields(toys.trap(dimension=1), result.protocol.values)[-1]


def test_a_third_planner(tmp_path):
    settings = {"sampling.along": f"{__file__}:Greedy", "sampling.trajectories": 30}
    result = distopt.run(toys.campaign(1), tmp_path, overrides=HERE | settings)
    later = RunStore(tmp_path / "store.zarr").plans()[1:]
    assert later and all(plan.requests and not (plan.contenders or plan.nodes) for plan in later)
    assert result.stop_reason == "converged"
    assert result.predicted.high - result.predicted.low <= 0.05
    assert result.predicted.value == pytest.approx(true_yield(result), abs=0.03)


def test_a_third_estimator(tmp_path):
    settings = {"model.estimator": f"{__file__}:Polynomials", "budget.rounds": 1}
    result = distopt.run(toys.campaign(1), tmp_path, overrides=HERE | settings)
    assert isinstance(distopt.load_model(tmp_path).entries, SimpleNamespace)
    assert result.predicted.low <= true_yield(result) <= result.predicted.high
    assert true_yield(result) > 0.88
