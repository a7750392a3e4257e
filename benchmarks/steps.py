"""The driver's and the interpolants' steps at the paper's size, each beside its baseline."""

from dataclasses import replace
from functools import partial

import growth
import numpy as np
import plain
from assembly import NODES, SHAPE_RANGE, Assembly
from measure import compare, race

import distopt
from distopt.api.sources import open_source, optimizers
from distopt.control.objective import Stability, final_yield
from distopt.control.problem import Evaluation
from distopt.estimation.dataset import Dataset, Sample
from distopt.interpolation.cache import GridCache
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.paper_fit import PaperFit
from distopt.interpolation.tables import tabulate
from distopt.markov.trajectories import Trajectories
from distopt.study.solving import checked_problem, serve
from distopt.study.study import open_study

SHAPES = np.geomspace(*SHAPE_RANGE, 200)
PAPER = {"model.estimator": "paper"}


def fits(run):
    study = open_study(*open_source(run, PAPER))
    table = tabulate(study.fit.local, study.domain)
    assert len(study.model.entries.kernels.shapes) == len(SHAPES)
    sample = np.random.default_rng(0).choice(len(table.rows), 100)
    kernels, values = plain.kernel_matrices(table.nodes, SHAPES), table.shares[sample].toarray()
    chosen = [plain.fit_entry(kernels, each)[0] for each in values]
    assert np.mean(chosen == study.model.entries.sums.chosen[sample]) > 0.9
    with optimizers(distopt.load_config(run, {"resources.interpolants": 2}), None) as pool:
        by_entry, one, two, default = race(
            lambda: [plain.fit_entry(kernels, each) for each in values],
            lambda: PaperFit.of(table, SHAPES, map),
            lambda: PaperFit.of(table, SHAPES, pool.map),
            lambda: CountsFit.of(table, map),
            turns=15,
        )
    by_entry *= len(table.rows) / len(sample)
    compare(f"Fit {len(table.rows):,} entries, the paper's recipe", by_entry, one)
    compare("The same on two actors, against one core", one, two)
    compare("Fit with the default estimator", by_entry, default)


def gradients(run):
    study = open_study(*open_source(run, None))
    problem, accuracy = replace(checked_problem(study), smoothing=0), study.fit.accuracy
    with optimizers(study.config, None) as pool:
        (times,) = serve(pool, study, None)(partial(_race_gradients, problem, accuracy), [None])
    points, corrected, snapped, ours, every_row, stable = times
    compare(f"Objective and gradient, {points} grid points cached", corrected, ours)
    compare("The same, skipping no rows", corrected, every_row)
    compare("The same, against a loop that snaps θ to the grid", snapped, ours)
    compare("With the stability penalty, against without", ours, stable)


def _race_gradients(problem, accuracy, whole, _):
    skipping = replace(accuracy.for_search(whole.exact, problem), thinning=None)
    cache, spacing = GridCache(whole.exact, skipping, whole.limit), accuracy.spacing

    def make(point):
        transition, slopes = cache.exact.matrices(point).to_scipy()
        return transition, *slopes

    protocol, lookup = (
        growth.protocol(256, 2),
        plain.grid_cache(make, problem.domain.project, spacing, 99),
    )
    loop = partial(plain.objective, lookup, protocol, problem.start, problem.target)
    stable = replace(problem, terms=(final_yield, Stability([0], [0.01])))
    value, gradient = loop()
    for own, tolerance in (whole, 1e-5), (cache, 5e-3):
        ours = Evaluation(own, problem, protocol)
        assert abs(ours.value / value - 1) < tolerance
        assert abs(ours.gradient - gradient()).max() < 2 * tolerance * abs(gradient()).max()
    return cache.misses, *race(
        lambda: loop()[1](),
        lambda: loop(correct=False)[1](),
        lambda: Evaluation(cache, problem, protocol).gradient,
        lambda: Evaluation(whole, problem, protocol).gradient,
        lambda: Evaluation(cache, stable, protocol).gradient,
        turns=15,
    )


def counting(run):
    """Eight trajectories at each node, with 125 frames in a lag as in the paper."""
    from deeptime.markov import TransitionCountEstimator

    model, lag = Assembly(), 125
    states = tuple((i,) for i in range(len(model.arrivals)))
    frames = [model.trajectories(p, np.zeros(8, int), 28_572, k, 0.1) for k, p in enumerate(NODES)]
    samples = [Sample(k, Trajectories(states, each), True) for k, each in enumerate(frames)]
    dataset = Dataset.of(samples, NODES, 1.0)
    estimator = TransitionCountEstimator(lag, "sliding", n_states=len(states), sparse=True)

    def theirs():
        return [estimator.fit_fetch(list(each)).count_matrix for each in frames]

    local = dataset.count(lag)
    assert not any(
        (a != b).nnz for a, b in zip(theirs(), local.matrices(local.windows), strict=True)
    )
    compare("Counting 6.4 million frames", *race(theirs, lambda: dataset.count(lag)))
