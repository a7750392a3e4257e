"""The shortest time to a yield, on the trap, whose best yields are known for each duration."""

import numpy as np
import pytest
import toys
from scipy import linalg

import distopt
from distopt.systems.markov import MarkovSystem

TRUTH = toys.trap(dimension=1)
GOAL = {"target": "goal", "duration": 30, "reach": 0.8}
KNOWN = toys.known(1) | {"goal": GOAL, "resources": {"ray": False}, "report": False}
SAMPLED = KNOWN | {"system": MarkovSystem(TRUTH), "model": {"lag": 1}}
SAMPLED |= {"budget": {"trajectories": 600, "rounds": 4}, "verification": {"replicas": 1000}}


@pytest.fixture(scope="module")
def exact():
    """By brute force, the least times to a yield: of protocols of four values, and constants."""
    rates = np.array([TRUTH.rates(np.array([x]))[0] for x in np.linspace(0, 1, 101)])
    matrices = linalg.expm(rates - rates.sum(axis=2, keepdims=True) * np.eye(4))
    powers = np.array([np.linalg.matrix_power(matrices, n) for n in range(601)])
    goal = toys.STATES.index("goal")
    populations, best = np.eye(4)[:1], [0]
    for _ in range(9):
        populations = (populations @ matrices[[0, 33, 67, 100]]).reshape(-1, 4)
        best.append(populations[:, goal].max())
    curves = np.array(best), powers[:, :, 0, goal].max(axis=1)
    return lambda level: [int((c >= level).argmax()) or None for c in curves]


@pytest.mark.parametrize("level", [0.3, 0.6, 0.9])
def test_the_shortest_times_are_those_of_a_brute_force_search(exact, level):
    result = distopt.optimize(KNOWN, overrides={"goal.reach": level})
    shortest, constant = exact(level)
    reach = result.reach
    assert shortest == reach.time == result.duration == reach.low == reach.high
    assert result.predicted.value >= level
    assert reach.constant_time == pytest.approx(constant, abs=1)


def test_a_yield_that_is_out_of_reach_gives_the_best_that_is_not():
    result = distopt.optimize(KNOWN, duration=2)
    plain = distopt.optimize(KNOWN, duration=2, overrides={"goal.reach": None})
    assert result.reach.time is None and result.duration == 2
    assert result.predicted.value == pytest.approx(plain.predicted.value, abs=1e-3)
    assert "short of goal.reach" in result.warnings[-1]


def test_limits_and_offsets_cost_time_and_cycles_combine(exact):
    limits = {"parameters.x.hold": {"value": 0.0, "until": 3}, "parameters.x.offset": 0.1}
    result = distopt.optimize(KNOWN, overrides=limits | {"optimizer.starts": 2})
    assert result.duration > exact(0.8)[0] and result.predicted.worst.value >= 0.8
    assert not result.protocol.values[:3].any()
    cycled = distopt.optimize(KNOWN, overrides={"optimizer.shape": "cycles", "goal.duration": 12})
    assert cycled.cycle and cycled.duration <= exact(0.8)[0]
    with pytest.raises(distopt.InputError, match="A policy maximizes"):
        distopt.feedback(KNOWN)
    with pytest.raises(distopt.InputError, match="A sweep compares"):
        distopt.sweep(KNOWN, "duration", [2, 10])


@pytest.mark.parametrize("hold", [{"until": 6}, {"since": 10, "until": 12}, {"since": 12}])
def test_a_hold_sets_the_least_time_of_a_protocol_and_of_a_constant(hold):
    asked = {"goal.reach": 0.1, "parameters.x.hold": hold | {"value": 0.3}}
    reach = distopt.optimize(KNOWN, overrides=asked).reach
    assert reach.time == reach.constant_time == hold.get("until", 13)


def test_a_passing_intermediate_is_reached_though_the_longest_duration_loses_it():
    result = distopt.optimize(KNOWN, target="nucleus")
    assert result.reach.time == result.reach.constant_time == 1
    assert result.predicted.value >= 0.8


@pytest.mark.parametrize("level, lags", [(0.01, 1), (0.4, 2), (0.8, 4)])
def test_later_commands_keep_to_the_shortest_time(tmp_path, level, lags):
    result = distopt.optimize(KNOWN, tmp_path, overrides={"goal.reach": level})
    assert result.duration == lags
    for source in (KNOWN, tmp_path):
        again = distopt.predict(source, tmp_path / "protocol.csv")
        assert again.value == pytest.approx(result.predicted.value)
    constant = distopt.explain(tmp_path).constant
    assert constant.final_yield == pytest.approx(result.constant.predicted.value)


def test_a_weighted_sum_can_be_reached_up_to_its_weights():
    doubled = {"goal.target": {"goal": 2}, "goal.reach": 1.6}
    assert distopt.optimize(KNOWN, overrides=doubled).duration == distopt.optimize(KNOWN).duration
    with pytest.raises(distopt.InputError, match="Choose a yield below 2"):
        distopt.optimize(KNOWN, overrides=doubled | {"goal.reach": 2})
    with pytest.raises(distopt.InputError, match="no state with a positive sum"):
        distopt.optimize(KNOWN, overrides={"goal.target": {"goal": 1, "g*": -1}})


def test_a_campaign_finds_the_shortest_time_and_verifies_it(exact, tmp_path):
    result = distopt.run(SAMPLED | {"report": True}, tmp_path)
    reach, shortest = result.reach, exact(0.8)[0]
    assert abs(reach.time - shortest) <= 2 and reach.low <= shortest <= reach.high
    assert result.verified.times[-1] == reach.time
    assert result.verified.value == pytest.approx(0.8, abs=0.05)
    assert str(reach) in (tmp_path / "report.html").read_text()
    assert distopt.explain(tmp_path).verified.final_yield == result.verified.value
    assert distopt.predict(tmp_path, result.protocol).low < result.predicted.low + 0.005
    distopt.optimize(tmp_path, fast := tmp_path / "fast", overrides={"goal.reach": 0.5})
    checked = distopt.verify(fast, fast / "protocol.csv", overrides={"system": SAMPLED["system"]})
    assert checked.times[-1] == distopt.load_protocol(fast).duration < reach.time
    assert distopt.optimize(fast).reach.value == 0.5
    assert distopt.run(SAMPLED, tmp_path).to_dict() == result.to_dict()
