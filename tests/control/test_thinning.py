"""The shortcuts for a large model, on a walk along a line whose rows have many small entries."""

from dataclasses import replace

import numpy as np
import pytest
import toys

from distopt.control.ascent import Method, ascend_exactly
from distopt.control.problem import Evaluation, propagate
from distopt.control.sensitivity import adjoint
from distopt.estimation.accuracy import Shortcuts
from distopt.estimation.estimators import CountsEstimator
from distopt.estimation.posterior import notable_entries
from distopt.interpolation.cache import Approximation, GridCache
from distopt.interpolation.thinning import Thinning

SIZE, INTERVALS, DOMAIN = 400, 30, toys.grid_set()
STATES, SHORTCUTS = np.arange(SIZE), Shortcuts(DOMAIN, 1 / 16)
RAMP = np.linspace([0.9, 0.2], [0.3, 0.8], INTERVALS)


def walk(x, y):
    """x drives the walk, and y narrows its steps."""
    steps = STATES - STATES[:, None]
    weights = np.exp(-abs(steps - 8 * x) * (0.15 + 0.1 * y))
    return weights / weights.sum(axis=1, keepdims=True)


def local_models(matrix, visits):
    rng = np.random.default_rng(0)
    counts = [rng.multinomial(visits, matrix(*node)) for node in DOMAIN.nodes]
    return toys.local_models(tuple((i,) for i in STATES), DOMAIN.nodes, counts, {})


def posed(target):
    return toys.problem(2, INTERVALS, start=np.eye(SIZE)[0], target=target, smoothing=1e-3)


def thinned(model, problem):
    return SHORTCUTS.for_search(model, problem).thinning(model)


@pytest.fixture(scope="module")
def local():
    return local_models(walk, 300)


@pytest.fixture(scope="module")
def model(local):
    return CountsEstimator().interpolate(local, DOMAIN)


@pytest.fixture(scope="module")
def problem():
    return posed(abs(STATES - 150) < 40)


def test_a_thinned_model_gives_yields_within_its_bound(model, problem):
    cheaper = thinned(model, problem)
    assert len(cheaper.indices) < len(model.indices) / 2
    assert cheaper.matrices(RAMP[0]).to_scipy()[0].sum(axis=1) == pytest.approx(1)
    for values in (RAMP, RAMP[::-1], *(np.tile(point, (INTERVALS, 1)) for point in DOMAIN.nodes)):
        ours, theirs = (Evaluation(each, problem, values) for each in (cheaper, model))
        deviation = np.sqrt(2e-3 * 0.7 * theirs.final_yield * (1 - theirs.final_yield))
        assert ours.final_yield == pytest.approx(theirs.final_yield, abs=2 * deviation)
    ours, theirs = (Evaluation(each, problem, RAMP).gradient for each in (cheaper, model))
    assert np.linalg.norm(ours - theirs) < 0.2 * np.linalg.norm(theirs)


def test_a_rare_step_that_makes_the_whole_yield_is_kept():
    def leaking(x, y):
        matrix = walk(x, y)
        matrix[:, -1], matrix[-1] = 0, np.eye(SIZE)[-1]
        matrix[0] *= 0.02
        matrix[0, [0, -1]] = 1, 1e-4  # a two-hundredth of all that leaves the start
        return matrix / matrix.sum(axis=1, keepdims=True)

    model = CountsEstimator().interpolate(
        local_models(leaking, [10**6] + [300] * (SIZE - 1)), DOMAIN
    )
    problem = posed(STATES == SIZE - 1)
    occupancy = propagate(model, problem, RAMP).probabilities.sum(axis=0)
    cheaper = Thinning.of(model, occupancy / (2e-2 * 2e-3))(model)
    ours, theirs = (Evaluation(each, problem, RAMP).final_yield for each in (cheaper, model))
    assert ours == pytest.approx(theirs, rel=0.02) and theirs > 1e-3


def test_a_climb_with_all_shortcuts_ends_as_high_and_reports_the_exact_objective(model, problem):
    plain, quick = (
        ascend_exactly(GridCache(model, approximation, 2e7), problem, RAMP, Method())
        for approximation in (Approximation(DOMAIN, 0), SHORTCUTS.for_search(model, problem))
    )
    assert quick.objective == pytest.approx(plain.objective, abs=2e-3)
    assert quick.objective == Evaluation(model, problem, quick.values).value
    assert quick.objective > Evaluation(model, problem, RAMP).value + 0.05


def test_refits_of_the_notable_entries_alone_follow_the_whole_refits(local, model, problem):
    found, yields = adjoint(model, propagate(model, problem, RAMP)), []
    notable = notable_entries(model.entries, model.indices, local.visits.sum(axis=1), found)
    for weights in np.random.default_rng(0).exponential(size=(8, len(local.windows), 1)):
        other = replace(local, tally=local.tally._replace(amounts=local.tally.amounts * weights))
        refits = (
            CountsEstimator().refit(model, other, which)
            for which in (None, notable, np.zeros_like(notable))
        )
        yields.append([Evaluation(each, problem, RAMP).final_yield for each in refits])
    whole, lean, levels_alone = np.transpose(yields)
    assert notable.mean() < 0.5
    assert (lean - whole).std() < 0.15 * whole.std() < (levels_alone - whole).std()


def test_a_thinned_refit_leads_where_its_whole_does(local, model, problem):
    weights = np.random.default_rng(1).exponential(size=(len(local.windows), 1))
    reweighted = replace(local, tally=local.tally._replace(amounts=local.tally.amounts * weights))
    refit = CountsEstimator().refit(model, reweighted)
    thinning = SHORTCUTS.for_search(model, problem).thinning

    def change(new, old):
        return Evaluation(new, problem, RAMP).gradient - Evaluation(old, problem, RAMP).gradient

    whole, cheap = change(refit, model), change(thinning(refit), thinning(model))
    assert np.corrcoef(whole.ravel(), cheap.ravel())[0, 1] > 0.8
