"""The planners and the stopping rule, on given counts and with no simulation."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import toys

import distopt
from distopt.control.problem import local_map
from distopt.data.plans import Node, Plan, Request
from distopt.data.rounds import History
from distopt.data.yields import Yield
from distopt.estimation.comparisons import Comparison
from distopt.estimation.dataset import Dataset
from distopt.estimation.estimators import CountsEstimator
from distopt.estimation.sampled_fit import SampledFit
from distopt.planning.allocation import Allocation, Run
from distopt.planning.along_protocols import AlongProtocols
from distopt.planning.at_nodes import AtNodes
from distopt.planning.budget import Room
from distopt.planning.lengths import Lengths
from distopt.planning.stopping import advise, doubts
from distopt.study.lattice import Lattice
from distopt.study.solving import checked_problem, solve
from distopt.study.study import Study, fit_settings

LENGTHS = Lengths(frame_time=1.0, lag=1, segment=100, whole=8, restart=3)
ROOM = Room(spent=1000, left=9000, rounds=10)


def planner(kind, nodes, visits, **settings):
    """For the trap in one parameter, with so many visits of each state at each node."""
    overrides = {"parameters.x": {"bounds": [0, 1], "spacing": 0.25}, "sampling.trial": 0}
    config = distopt.load_config(toys.campaign(1), overrides | settings)
    points = np.array(nodes, float)[:, None]
    spent = Request("first", 1000, 8, 1.0, points[:1], None, 8, node=0, counted_in=1)
    listed = [Node({"x": x}, 0, "initial") for x in nodes]
    history = History([Plan("sampling", ("x",), [spent], nodes=listed)])
    local = toys.sampled(toys.trap(dimension=1), points, visits)
    domain = Lattice.of(config, history).cover(points)
    model = CountsEstimator().interpolate(local, domain).anywhere
    data = Dataset(local.states, points, 1.0, ())
    study = Study(config, SampledFit(model, domain, fit_settings(config), [], data, local))
    study = replace(study, history=history)
    problem = checked_problem(study)
    solution = solve(study, local_map(model), problem)
    return kind(study, solution, np.ones(4, bool), LENGTHS)


WHOLE, MIDDLE = [0, 0.25, 0.5, 0.75, 1], [0.25, 0.5, 0.75]


@pytest.mark.parametrize("kind", [AlongProtocols, AtNodes])
def test_a_protocol_that_presses_on_the_edge_gets_nodes_beyond_it(kind):
    wanted = advise(planner(kind, MIDDLE, 10**5), ROOM).allocation
    beyond = [points for reason, points in (*wanted.nodes, *wanted.visited) if reason == "edge"]
    assert sorted(np.vstack(beyond).ravel()) == [0, 1]


def test_plenty_of_data_at_nodes_ends_a_campaign_unless_the_refits_disagree():
    at_nodes = planner(AtNodes, WHOLE, 10**4, **{"sampling.max_interpolation_error": 1})
    advice = advise(at_nodes, ROOM, Yield(0.9, 0.88, 0.92))
    assert (bool(advice.allocation), advice.verdict) == (False, "converged")
    rough = Yield(0.9, 0.86, 0.94)
    assert advise(at_nodes, ROOM, rough).allocation.runs
    assert "reaches 0.04 each way" in doubts(at_nodes, rough)["imprecise"]


def test_runs_at_nodes_go_to_the_rows_that_the_yield_depends_on():
    visits = np.full((5, 4), 10**5)
    visits[:, toys.STATES.index("nucleus")] = 30
    runs = advise(planner(AtNodes, WHOLE, visits), ROOM).allocation.runs
    assert {state for run in runs for state in run.starts} == {"nucleus"}
    # The nuclei grow at the lowest x.
    assert max(runs, key=lambda run: run.replicas).values[0, 0] == 0


def test_an_untried_protocol_is_run_however_good_the_model_is():
    along = planner(AlongProtocols, WHOLE, 10**5)
    assert "untried" in along.doubts()
    trial = advise(along, ROOM).allocation.trials[0]
    assert (trial.protocol == along.solution.optima[0].values).all()
    true = [toys.plain_yields(toys.trap(dimension=1), run.values)[-1] for run in trial.runs]
    assert trial.forecasts == pytest.approx(true, abs=0.01)


@pytest.mark.parametrize("left", [1, 7, 40, 300])
def test_a_round_along_protocols_stays_within_its_room(left):
    wanted = advise(planner(AlongProtocols, MIDDLE, 50), Room(1000, left, 3)).allocation
    assert 0 < wanted.lags <= 8 * left


def test_runs_keep_the_fixed_values_and_the_rate_limits():
    limits = {"parameters.x.start": 0.5, "parameters.x.max_fall": 0.2}
    trials = advise(planner(AlongProtocols, WHOLE, 50, **limits), ROOM).allocation.trials
    values = np.array([run.values[:, 0] for trial in trials for run in trial.runs])
    assert (values[:, 0] == 0.5).all() and np.diff(values).min() >= -0.2 - 1e-9


def test_the_trust_region_allows_a_cell_and_a_small_shift_of_a_jump():
    region = planner(AlongProtocols, WHOLE, 50).region
    tried = np.repeat([0.9, 0.1], 4)[:, None]
    assert region.is_near(tried - 0.09, tried)
    assert region.is_near(np.repeat([0.9, 0.1], [5, 3])[:, None], tried)
    assert not region.is_near(np.repeat([0.9, 0.1], [6, 2])[:, None], tried)
    assert not region.is_near(tried + 0.26 * (np.arange(8) == 7)[:, None], tried)


def test_a_contradiction_needs_both_the_noise_and_the_precision_to_be_exceeded():
    assert Comparison(0.4, 0.5, 1000).contradicts(0.02)
    assert not Comparison(0.4, 0.5, 30).contradicts(0.02)
    assert not Comparison(0.49, 0.5, 10**6).contradicts(0.02)


def test_a_short_budget_thins_the_runs_evenly():
    node = np.zeros((1, 1))
    wanted = Allocation(runs=[Run(node, 100, 8), Run(node, 40, 3, ["a"] * 30 + ["b"] * 10)])
    assert wanted.within(920) is wanted and not wanted.within(2)
    whole, short = wanted.within(460).runs
    assert (whole.replicas, Counter(short.starts)) == (50, {"a": 15, "b": 5})
