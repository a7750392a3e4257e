"""Weighted targets, on networks whose best yields a search of our own finds."""

import json

import numpy as np
import pytest
import questions
import toys

import distopt
from distopt.control.objective import Part
from distopt.control.problem import Evaluation
from distopt.estimation.proportions import Product, measured_yield
from distopt.markov.trajectories import Trajectories
from distopt.systems.markov import MarkovSystem

TRUTH = toys.trap(dimension=1)
WEIGHTS = {"goal": 1, "trap": -3}
KNOWN = toys.known(1) | {"resources": {"ray": False}}


@pytest.mark.parametrize("seed", [1, 3])
def test_the_weighted_optimum_is_that_of_an_independent_search(seed):
    best, true, predicted, _ = questions.weights(seed)
    assert true > best - 0.02 and predicted == pytest.approx(true, abs=1e-6)


def test_the_gradient_of_a_weighted_yield():
    parts = [Part(name, WEIGHTS[name], np.array(toys.STATES) == name) for name in WEIGHTS]
    problem = toys.problem(1, parts=parts)
    values = np.random.default_rng(0).random((8, 1))
    found = Evaluation(TRUTH, problem, values)
    step = 1e-6 * np.random.default_rng(1).normal(size=values.shape)
    above, below = (Evaluation(TRUTH, problem, values + s * step).value for s in (1, -1))
    assert (found.gradient * step).sum() == pytest.approx((above - below) / 2, rel=1e-5)
    assert found.final_yield == pytest.approx(found.path.probabilities[-1] @ [0, 0, -3, 1])


def test_a_campaign_predicts_and_verifies_the_sum_and_its_parts(tmp_path, command):
    settings = KNOWN | {"system": MarkovSystem(TRUTH), "model": {"lag": 1}, "report": True}
    settings |= {"budget": {"trajectories": 800, "rounds": 4}, "verification": {"replicas": 2000}}
    settings |= {
        "names": {"junk": ["trap"]},
        "goal": {"target": {"goal": 1, "junk": -3}, "duration": 5},
    }
    result = distopt.run(settings, tmp_path)
    true = questions.true_yield(TRUTH, result.protocol, WEIGHTS)
    for found in (result.predicted, result.verified):
        assert found.low < true < found.high
        assert found.value == pytest.approx(found.parts["goal"] - 3 * found.parts["junk"])
    assert distopt.optimize(tmp_path, target="goal").predicted.parts is None
    stored = json.loads((tmp_path / "result.json").read_text())
    assert stored["verified"]["parts"] == result.verified.parts
    assert "goal − 3 × junk" in (tmp_path / "report.html").read_text()
    status, output, _ = command("predict", tmp_path, tmp_path / "protocol.csv")
    assert status == 0 and " of junk" in output


@pytest.mark.slow
def test_a_campaign_does_not_settle_for_making_nothing():
    """Here most protocols make so much of the trap that the weighted yield is negative."""
    _, true, _, covers = questions.weights(1, sampled=True)
    assert true > 0.15 and covers


def test_a_yield_may_be_negative():
    result = distopt.optimize(KNOWN, target={"goal": 1, "free": -5, "nucleus": -5}, duration=1)
    assert result.predicted.value < -1 and result.predicted.curve[0] == -5


@pytest.mark.parametrize("chances", [(0.5, 0.48, 0.02), (0.1, 0.6, 0.3), (0.95, 0.05, 0.0)])
def test_the_verified_interval_covers_a_skewed_sum(chances):
    rng = np.random.default_rng(0)
    products = {"a": Product(1, {"a"}), "b": Product(-3, {"b"})}
    covered = 0
    for _ in range(300):
        runs = Trajectories(("none", "a", "b"), rng.choice(3, (60, 1), p=chances))
        found = measured_yield([runs], products, 1, 60, 1)
        covered += found.low <= chances[1] - 3 * chances[2] <= found.high
    assert covered >= 275


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ({"trap": -1}, "no positive weight"),
        ({"goal": 1, "trap": "much"}, "goal.target.trap"),
        ({"goal": 1, "tarp": -1}, "'tarp' matches no state"),
    ],
)
def test_bad_weights_are_refused(target, cause):
    with pytest.raises(distopt.DistoptError, match=cause):
        distopt.optimize(KNOWN, target=target)
