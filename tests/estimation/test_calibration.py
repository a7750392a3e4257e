"""A model's yields are corrected by how its own runs ended."""

import numpy as np
import pytest
import toys
from scipy import special

import distopt
from distopt.control.equations import forward
from distopt.control.objective import Path
from distopt.estimation.calibration import Calibration
from distopt.estimation.dataset import Dataset, Sample
from distopt.markov.trajectories import Trajectories

MODEL, LAGS = toys.trap(dimension=1), 16
TARGET = np.array([state == "goal" for state in MODEL.states])


def calibration(steepness, seed):
    """For runs whose log odds of success are `steepness` times the model's."""
    rng, nodes, samples = np.random.default_rng(seed), np.linspace(0, 1, 9)[:, None], []
    for number, node in enumerate(nodes):
        forecast = forward(MODEL, np.eye(4)[0], np.tile(node, (LAGS, 1)))[-1] @ TARGET
        frames = np.zeros((300, LAGS + 1), np.int32)
        chance = special.expit(steepness * special.logit(forecast))
        frames[rng.random(300) < chance, -1] = TARGET.argmax()
        samples.append(Sample(number, Trajectories(tuple(MODEL.states), frames), True))
    dataset = Dataset(tuple(MODEL.states), nodes, 1.0, tuple(samples), None)
    return Calibration.of(MODEL, dataset, 1, LAGS, TARGET)


@pytest.mark.parametrize("steepness", [1, 1.6])
def test_a_flattened_model_is_corrected_and_a_true_one_stays_true(steepness):
    predicted = distopt.Yield(0.7, 0.69, 0.71, curve=[0, 0.7], band=[[0, 0], [0.69, 0.71]])
    true = special.expit(steepness * special.logit(0.7))
    path = Path("ab", "x", np.arange(2), None, np.array([[1, 0], [0.3, 0.7]]), np.array([0, 1]), 1)
    part = path.terms_of_the_yield[0]
    found = [calibration(steepness, seed).applied(predicted, path, part) for seed in range(20)]
    assert np.mean([each.value for each in found]) == pytest.approx(true, abs=0.015)
    assert sum(each.low < true < each.high for each in found) >= 17
    assert found[0].curve[0] == 0
