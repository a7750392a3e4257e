"""A model's yields are corrected by how its own runs ended."""

import numpy as np
import pytest
import toys
from scipy import special

import distopt
from distopt.control.equations import forward
from distopt.control.objective import Path
from distopt.estimation.calibration import Calibration, Forecasts, Regression
from distopt.estimation.dataset import Dataset, Sample
from distopt.markov.schedules import FineLattice
from distopt.markov.trajectories import Trajectories

MODEL, LAGS = toys.trap(dimension=1), 16
TARGET = np.array([state == "goal" for state in MODEL.states])
LATTICE = FineLattice.finest(np.zeros(1), np.array([0.25]), np.array([False]))


def constant_path(x):
    values = np.full((LAGS, 1), x)
    probabilities = forward(MODEL, np.eye(4)[0], values)
    return Path(MODEL.states, "x", np.arange(LAGS + 1), values, probabilities, TARGET, 1)


def corrected(x, true_yield, seed, batches=1):
    """The model's yield at x, after 300 runs at each of nine nodes that follow `true_yield`."""
    rng, nodes, samples = np.random.default_rng(seed), np.linspace(0, 1, 9)[:, None], []
    for number, (node,) in enumerate(nodes):
        frames = np.zeros((300, LAGS + 1), np.int32)
        frames[rng.random(300) < true_yield(node), -1] = TARGET.argmax()
        for batch in np.split(frames, batches):
            samples.append(Sample(number, Trajectories(tuple(MODEL.states), batch), True))
    dataset = Dataset(tuple(MODEL.states), nodes, 1.0, tuple(samples), LATTICE)
    path = constant_path(x)
    plain = distopt.Yield.of(path.times, path.yields, np.outer(path.yields, [0.99, 1.01]), [])
    calibration = Calibration.of(MODEL, dataset, 1, LAGS, TARGET)
    return calibration.applied(plain, path, path.terms_of_the_yield[0])


def with_odds(change):
    return lambda x: special.expit(change(special.logit(constant_path(x).yields[-1]), x))


TRUTHS = {
    "right": with_odds(lambda odds, x: odds),
    "flattened": with_odds(lambda odds, x: 1.6 * odds),
    "wrong in one region": with_odds(lambda odds, x: odds + 0.6 * np.exp(-8 * (x - 0.3) ** 2)),
}


@pytest.mark.parametrize("model", TRUTHS)
def test_a_wrong_model_is_corrected_and_a_right_one_stays_right(model):
    true = TRUTHS[model](0.3)
    found = [corrected(0.3, TRUTHS[model], seed) for seed in range(20)]
    assert np.mean([each.value for each in found]) == pytest.approx(true, abs=0.015)
    assert sum(each.low < true < each.high for each in found) >= 17
    assert max(each.high - each.low for each in found) < 0.09
    assert found[0].curve[0] == 0


def test_all_runs_count_however_small_their_batches_are():
    whole, split = (corrected(0.3, TRUTHS["flattened"], 0, batches) for batches in (1, 100))
    assert (split.value, split.low) == pytest.approx((whole.value, whole.low))


def test_the_regression_is_that_of_scikit_learn():
    pytest.importorskip("sklearn", minversion="1.7")
    from sklearn.gaussian_process import GaussianProcessClassifier, kernels

    rng = np.random.default_rng(0)
    protocols = rng.normal(size=(41, 3, 2))
    rows = protocols.reshape(41, 6)
    made = rng.random(40) < special.expit(2 * rows[1:, 0])
    kernel = kernels.ConstantKernel(1) + 0.8**2 * kernels.RBF(np.sqrt(6))
    theirs = GaussianProcessClassifier(kernel, optimizer=None).fit(rows[1:], made)
    ours = Regression.of(Forecasts(protocols[1:], np.zeros(40)), 1.0 * made, np.ones(40), 0.8)
    assert ours.log_evidence == pytest.approx(theirs.log_marginal_likelihood_value_, abs=1e-4)
    assert ours.error(Forecasts(protocols[:1], np.zeros(1))) == pytest.approx(
        np.ravel(theirs.latent_mean_and_variance(rows[:1])), abs=1e-4
    )
