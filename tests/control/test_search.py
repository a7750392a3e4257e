import itertools
from dataclasses import replace

import numpy as np
import pytest
import toys

import distopt
from distopt.control.ascent import Method, ascend
from distopt.control.constant import best_constants
from distopt.control.limits import Limits
from distopt.control.problem import Evaluation, local_map
from distopt.control.search import Search, search
from distopt.control.starts import FAMILIES, random_starts
from distopt.control.steps import reduce_to_steps

MODEL = toys.trap(dimension=1)
RUN = local_map(MODEL)
LEVELS = np.linspace(0, 1, 11)
MATRICES = np.array([MODEL.matrices(np.array([x])).to_scipy()[0].toarray() for x in LEVELS])


def enumerate_yields(intervals):
    """The yield of every protocol on LEVELS, indexed by its levels."""
    probabilities = np.eye(4)[0]
    for _ in range(intervals):
        probabilities = np.einsum("...i,kij->...kj", probabilities, MATRICES)
    return probabilities[..., 3]


class Bumpy(distopt.Model):
    """The chance of success has a local maximum at every fifth of the range, the best at 0.8."""

    states, parameters, lag = ("a", "b"), ("x",), 1.0

    def matrices(self, values):
        x = values[0]
        p = 0.2 + 0.05 * np.cos(10 * np.pi * x) - 0.1 * (x - 0.8) ** 2
        slope = -0.5 * np.pi * np.sin(10 * np.pi * x) - 0.2 * (x - 0.8)
        return distopt.Matrices.from_arrays([[1 - p, p], [0, 1]], [[[-slope, slope], [0, 0]]])


@pytest.mark.parametrize("method", ["lbfgs", "imex"])
@pytest.mark.parametrize("limited", [False, True])
def test_the_search_finds_the_best_of_all_protocols(method, limited):
    yields, limits = enumerate_yields(5), Limits.none(5, 1)
    if limited:
        limits = replace(limits, fall=np.full((4, 1), 0.3))
        limits.pinned[0] = 0.9
        levels = np.indices(yields.shape)
        yields = yields * (levels[0] == 9) * (np.diff(levels, axis=0) >= -3).all(axis=0)
    settings = Search(Method(method, step=10, tolerance=1e-8), restarts=4, noise_size=0.4)
    best = search(RUN, toys.problem(1, limits=limits), settings, np.array([0.5]))[0]
    assert yields.max() - 1e-9 <= best.objective < yields.max() + 0.002
    assert np.allclose(
        best.values[:, 0], LEVELS[list(np.unravel_index(yields.argmax(), yields.shape))], atol=0.1
    )


def test_an_imex_step_solves_the_papers_system():
    guess, step = np.random.default_rng(0).uniform(0.4, 0.6, (8, 1)), 0.3
    problem = toys.problem(1, smoothing=0.05)
    source = Evaluation(MODEL, replace(problem, smoothing=0), guess).gradient
    difference = np.diff(np.eye(8), axis=0)
    system = np.eye(8) + step * 8 * 0.05 * difference.T @ difference
    optimum = ascend(MODEL, problem, guess, Method("imex", step, max_iterations=1))
    assert np.allclose(optimum.values, np.linalg.solve(system, guess + step * source), atol=1e-9)
    assert optimum.stop_reason == "iterations"


def test_the_best_constant_beats_a_fine_scan():
    scan = [toys.plain_yields(MODEL, [[x]] * 8)[-1] for x in np.linspace(0, 1, 101)]
    best = best_constants(RUN, toys.problem(1), Method())[0]
    assert max(scan) <= best.objective < max(scan) + 1e-3
    assert np.ptp(best.values) == 0


@pytest.mark.parametrize("noise", ["plain", "biased"])
def test_restarts_escape_local_optima_and_the_ten_best_are_kept(noise):
    problem = toys.problem(1, 2, start=np.eye(2)[0], target=np.array([False, True]))
    guess, run = [np.full((2, 1), 0.21)], local_map(Bumpy())
    (stuck,) = search(run, problem, Search(starts=0), guess[0][0], guess)
    settings = Search(starts=0, restarts=40, noise=noise, noise_size=0.3)
    optima = search(run, problem, settings, guess[0][0], guess)
    assert np.allclose(stuck.values, 0.2, atol=0.01)
    assert optima[0].objective > stuck.objective + 0.02
    assert (np.diff([optimum.objective for optimum in optima]) < 1e-12).all()
    assert 2 <= len(optima) <= 10
    assert all(abs(a.values - b.values).max() > 0.1 for a, b in itertools.combinations(optima, 2))


def test_only_the_leading_starts_climb_to_the_end():
    problem = toys.problem(1, 2, start=np.eye(2)[0], target=np.array([False, True]))
    guesses = [np.full((2, 1), x) for x in (0.21, 0.78, 0.41, 0.82, 0.61)]
    every, best = (
        search(local_map(Bumpy()), problem, Search(starts=0, finalists=n), guesses[0][0], guesses)
        for n in (5, 2)
    )
    assert [o.values.mean().round(1) for o in every] == [0.8, 0.6, 0.4, 0.2]
    assert [o.objective for o in best] == pytest.approx([o.objective for o in every[:2]])


def test_each_family_has_its_kind_of_start():
    problem, rng = toys.problem(1, 24), np.random.default_rng(0)
    constant, step, ramp, wave = (
        np.diff(start[:, 0]) for start in random_starts(problem, np.array([0.4]), FAMILIES, 4, rng)
    )
    assert not constant.any() and 1 <= np.count_nonzero(step) <= 4
    assert np.allclose(ramp, ramp[0]) and ramp[0] != 0
    assert wave.min() < 0 < wave.max()


def test_two_holds_are_the_best_two_holds():
    problem, power = toys.problem(1), np.linalg.matrix_power
    best = max(
        (power(a, n) @ power(b, 8 - n))[0, 3]
        for a in MATRICES
        for b in MATRICES
        for n in range(1, 8)
    )
    steps = reduce_to_steps(RUN, problem, np.linspace([0.9], [0.6], 8), 2, False, Method())
    assert len(np.unique(steps.values)) == 2
    assert best - 1e-9 <= steps.objective < best + 0.002


def test_the_search_moves_a_switch_across_many_intervals():
    """One step needs a high x and the next a low one, so the best switch is in the middle."""

    def rates(values):
        first, second = 0.02 * np.exp([8 * (values[0] - 1), -8 * values[0]])
        return np.diag([first, second], 1), [np.diag([8 * first, -8 * second], 1)]

    model = distopt.RateModel("abc", ["x"], 1.0, rates)
    problem = toys.problem(1, 256, start=np.eye(3)[0], target=np.eye(3)[2] > 0, smoothing=2e-4)
    guess = (np.arange(256) < 30)[:, None] * 1.0
    settings = Search(starts=1, families=["constant"])
    best = search(local_map(model), problem, settings, np.array([1.0]), [guess])[0]
    assert abs((best.values > 0.5).sum() - 128) <= 3
