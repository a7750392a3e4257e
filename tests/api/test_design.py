"""Design parameters, which are chosen with the protocol and never change."""

import numpy as np
import pytest
import questions
import toys

import distopt
from distopt.api.sources import open_source
from distopt.control.problem import Evaluation
from distopt.store.run import RunStore
from distopt.study.goal import pose
from distopt.study.study import open_study
from distopt.systems.markov import MarkovSystem

TRUTH = toys.trap()
DESIGN = {"parameters.y.constant": True}
KNOWN = toys.known() | {"resources": {"ray": False}}
SAMPLED = KNOWN | {"system": MarkovSystem(TRUTH), "model": {"lag": 1}}
SAMPLED |= {"budget": {"trajectories": 800, "rounds": 4}, "verification": {"replicas": 2000}}


class Seeded(MarkovSystem):
    """A share y of the replicas begins in the trap, and as many others with a nucleus."""

    def initial(self, count, rng, values):
        return rng.choice(4, count, p=seeded(values["y"]))


def seeded(y):
    return np.array([1 - y, y / 2, y / 2, 0])


def test_the_design_is_that_of_an_independent_search():
    best, true, *_ = questions.design(2)
    assert true > best - 0.02


def test_the_profile_has_the_best_yield_at_each_value():
    result = distopt.optimize(KNOWN, overrides=DESIGN)
    design = result.design["y"]
    assert set(result.protocol.values[:, 1]) == {design.value}
    assert all(not np.ptp(each.protocol.values[:, 1]) for each in result.baselines)
    assert max(design.predicted) == pytest.approx(result.predicted.value, abs=2e-3)
    held = distopt.optimize(KNOWN, overrides={"parameters.y.hold": {"value": 0.5}})
    middle = design.predicted[design.values.index(0.5)]
    assert middle == pytest.approx(held.predicted.value, abs=5e-3)


def test_a_design_combines_with_cycles_weights_limits_and_the_shortest_time():
    asked = DESIGN | {"goal.target": {"goal": 1, "trap": -1}, "goal.reach": 0.3}
    for more in (
        {"optimizer.shape": "cycles"},
        {"parameters.x.max_fall": 0.2, "parameters.y.offset": 0.05},
    ):
        result = distopt.optimize(KNOWN, overrides=asked | more | {"optimizer.starts": 2})
        assert not np.ptp(result.protocol.values[:, 1])
        assert result.duration < 8 and result.predicted.value >= 0.3


def test_a_campaign_never_changes_it_and_follows_the_start_that_it_sets(tmp_path):
    settings = SAMPLED | {"system": Seeded(TRUTH), "report": True}
    result = distopt.run(settings, tmp_path, overrides=DESIGN | {"goal.duration": 3})
    store = RunStore(tmp_path / "store.zarr")
    for plan in (*store.plans(), *store.verifications()):
        assert all(r.starts is None and not np.ptp(r.schedule[:, 1]) for r in plan.requests)
    for y in (0.1, 0.9):
        values = np.array([[0.5, y]] * 3)
        predicted = distopt.predict(tmp_path, distopt.Protocol(("x", "y"), 1, values))
        true = toys.plain_yields(TRUTH, values, seeded(y))[-1]
        assert predicted.value == pytest.approx(true, abs=0.04)
    assert result.predicted.value == pytest.approx(result.verified.value, abs=0.04)
    assert 'id="design"' in (tmp_path / "report.html").read_text()

    study = open_study(*open_source(tmp_path, None))
    problem = pose(study)
    values = np.array([[0.3, 0.4], [0.5, 0.4], [0.6, 0.4]])
    above, below = (
        Evaluation(study.model, problem, values + np.array([0, s])).value for s in (1e-5, -1e-5)
    )
    slope = Evaluation(study.model, problem, values).gradient[:, 1].sum()
    assert problem.designed_start and slope == pytest.approx((above - below) / 2e-5, rel=1e-3)


def test_a_fixed_parameter_is_freed_and_its_data_count(tmp_path):
    distopt.run(SAMPLED, tmp_path, overrides={"parameters.y": {"value": 0.25}})
    first = distopt.optimize(tmp_path)
    freed = {"parameters.y": {"bounds": [0, 1], "constant": True}}
    again = distopt.optimize(tmp_path, overrides=freed)
    assert again.design["y"].value == 0.25
    assert again.predicted.value == pytest.approx(first.predicted.value, abs=0.01)
    more = freed | {"budget": {"trajectories": 2400, "rounds": 9}, "report": True}
    result = distopt.run(SAMPLED, tmp_path, overrides=more)
    best = distopt.optimize(KNOWN, overrides=DESIGN).predicted.value
    assert toys.plain_yields(TRUTH, result.protocol.values)[-1] > best - 0.02
    with pytest.raises(distopt.InputError, match="Give bounds that hold all nodes"):
        distopt.optimize(tmp_path, overrides={"parameters.y": {"value": 0.25}})


def test_what_would_change_a_design_is_refused(tmp_path):
    ramp = distopt.Protocol(("x", "y"), 1, [[0, 0], [0, 1]])
    with pytest.raises(distopt.InputError, match="changes y, but"):
        distopt.predict(KNOWN, ramp, overrides=DESIGN)
    with pytest.raises(distopt.InputError, match="max_rise does nothing"):
        distopt.load_config(KNOWN, DESIGN | {"parameters.y.max_rise": 1})
    with pytest.raises(distopt.InputError, match="Remove `constant`"):
        distopt.feedback(KNOWN, overrides=DESIGN)
    with pytest.raises(distopt.InputError, match="start depends on y"):
        distopt.run(SAMPLED | {"system": Seeded(TRUTH)}, tmp_path)
