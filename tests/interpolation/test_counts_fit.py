"""The default estimator, on counts at scattered points."""

from dataclasses import replace

import numpy as np
import pytest
import toys
from scipy.optimize import minimize

from distopt.control.problem import Evaluation, propagate
from distopt.control.sensitivity import adjoint
from distopt.estimation.accuracy import Shortcuts
from distopt.estimation.estimators import CountsEstimator
from distopt.estimation.posterior import unseen_variance, yield_variances
from distopt.interpolation.cache import Approximation, GridCache
from distopt.interpolation.feasible import feasibility_set
from distopt.interpolation.tables import tabulate

TRUE, DOMAIN = toys.trap(), toys.grid_set()
POINTS = np.vstack([DOMAIN.nodes, np.random.default_rng(0).random((44, 2))])
PROTOCOL = np.linspace([0.9, 0.2], [0.1, 0.6], 8)


def test_the_weights_are_the_posterior_mode():
    local = toys.sampled(TRUE, POINTS, 9)
    fit, table = CountsEstimator().interpolate(local, DOMAIN).entries, tabulate(local, DOMAIN)
    entry = np.flatnonzero((table.rows == 0) & (table.columns == 1))[0]
    counts, family = table.counts[[entry]].toarray()[0], fit.families[0]
    functions = family.basis.at(POINTS)

    def loss(weights):
        logarithms = np.log(counts.mean()) + functions @ weights
        return weights @ weights / 2 + np.exp(logarithms).sum() - counts @ logarithms

    mode = functions @ minimize(loss, np.zeros(functions.shape[1])).x
    assert fit.chosen[entry] == 0 and np.ptp(mode) > 2
    assert functions @ family.weights[:, entry] == pytest.approx(mode, abs=0.03)


def test_a_refit_to_weighted_counts_stops_near_the_yield_that_further_steps_give():
    plain, rng = toys.sampled(TRUE, POINTS, 9), np.random.default_rng(0)
    model, yields = CountsEstimator().interpolate(plain, DOMAIN), []
    for weights in rng.exponential(size=(8, len(plain.windows), 1)):
        local = replace(plain, tally=plain.tally._replace(amounts=plain.tally.amounts * weights))
        fits = [CountsEstimator().refit(model, local)]
        for _ in range(3):
            fits.append(CountsEstimator().refit(fits[-1], local))
        yields.append([toys.plain_yields(fit, PROTOCOL)[-1] for fit in fits[::3]])
    once, settled = np.transpose(yields)
    assert abs(once - settled).max() < settled.std() / 10


def test_a_large_models_holds_keep_a_short_pulse():
    values = np.linspace([0.1, 0.2], [0.3, 0.9], 256)
    values[100:102] = 1
    held = Shortcuts(DOMAIN, 0).held(values)
    assert abs(held - values).max() < 1 / 16 and len(np.unique(held, axis=0)) < 20


def test_a_narrow_window_gets_a_narrow_basis():
    def rate(x):
        return 0.02 + 0.3 * np.exp(-(((x - 0.62) / 0.05) ** 2))

    rng, nodes = np.random.default_rng(0), np.linspace(0, 1, 33)[:, None]
    matrices = [[[2000 - n, n], [0, 1]] for n in rng.binomial(2000, rate(nodes[:, 0]))]
    local = toys.local_models(("a", "b"), nodes, np.array(matrices), {})
    model = CountsEstimator().interpolate(local, feasibility_set(nodes, toys.box(1), 1))
    for x in (0.1, 0.5, 0.62, 0.68, 0.9):
        assert model.matrices(np.array([x])).to_scipy()[0][0, 1] == pytest.approx(rate(x), rel=0.25)


@pytest.mark.parametrize("dimension", [2, 3, 7])
def test_steps_along_a_protocol_equal_the_matrices_and_finite_differences(dimension):
    rng, box = np.random.default_rng(0), toys.box(dimension)
    nodes = np.vstack([box.grid(1), rng.random((100, dimension))])
    local = toys.sampled(toys.many(dimension=dimension), nodes, 3000)
    model = CountsEstimator().interpolate(local, feasibility_set(nodes, box, 3))
    problem, values = toys.problem(dimension), rng.uniform(0.1, 0.9, (8, dimension))
    found = Evaluation(model, problem, values)
    assert len(model.entries.families) > 1
    assert found.path.yields == pytest.approx(toys.plain_yields(model, values), abs=1e-12)
    measured = toys.differences(lambda v: Evaluation(model, problem, v).value, values)
    assert found.gradient == pytest.approx(measured, abs=1e-7)
    gridded = Evaluation(GridCache(model, Approximation(box, 1e-7), 1e9), problem, values)
    assert gridded.gradient == pytest.approx(measured, abs=1e-5)


def test_the_variance_of_a_yield_is_that_of_repeated_sampling():
    yields, variances = [], []
    for seed in range(120):
        local = toys.sampled(TRUE, POINTS, 36, seed)
        model = CountsEstimator().interpolate(local, DOMAIN)
        found = adjoint(model, propagate(model, toys.problem(), PROTOCOL))
        yields.append(found.path.yields[-1])
        table, nearby = tabulate(local, DOMAIN), np.full((8, 4), np.inf)
        variances.append(yield_variances(model.entries, table, PROTOCOL, found, nearby))
    noise, still_open = np.mean(variances, axis=0)
    bias = np.mean(yields) - toys.plain_yields(TRUE, PROTOCOL)[-1]
    assert noise == pytest.approx(np.var(yields), rel=0.3)
    assert 0 < still_open < noise and abs(bias) < np.sqrt(noise + still_open)


def test_states_that_were_hardly_seen_put_at_stake_only_what_enters_them():
    """A hundredth flickers between two states for 200 lags. The rest makes the yield at once."""
    counts = np.array([[[0, 1e4, 0, 99e4], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]] * 2)
    nodes = np.array([[0.0], [1.0]])
    local = toys.local_models(("start", "here", "there", "goal"), nodes, counts, {})
    model = CountsEstimator().interpolate(local, feasibility_set(nodes, toys.box(1), 1))
    found = adjoint(model, propagate(model, toys.problem(1, 200), np.full((200, 1), 0.5)))
    nearby = np.tile([np.inf, 2, 2, np.inf], (200, 1))
    assert unseen_variance(found, nearby) == pytest.approx(2 * (0.01 * 0.99 / 2) ** 2, rel=0.01)
