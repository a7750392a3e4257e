"""Searches by direct simulation, as one would make them without a model.

Both maximize a noisy `measure` on the unit cube of a `size`, in so many `tries`.
"""

import warnings

import numpy as np
from cmaes import CMA
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels


def bayesian(measure, size, tries, rng):
    """A Gaussian process, with the next try where its upper confidence bound is highest."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    smooth = kernels.Matern(np.full(size, 0.6), (0.2, 4), nu=2.5)
    kernel = kernels.ConstantKernel(1, (0.2, 5)) * smooth + kernels.WhiteKernel(0.2, (0.03, 1))
    points = rng.random((size, size))
    values = [*map(measure, points)]
    while True:
        tune = "fmin_l_bfgs_b" if len(points) % 16 == 0 else None
        process = GaussianProcessRegressor(kernel, optimizer=tune, normalize_y=True)
        kernel = process.fit(points, values).kernel_
        leader = points[process.predict(points).argmax()]
        if len(points) == tries:
            return leader
        nearby = rng.normal(leader, rng.uniform(0.05, 0.3, (1500, 1)), (1500, size)).clip(0, 1)
        options = np.vstack([nearby, rng.random((500, size))])
        means, spreads = process.predict(options, return_std=True)
        points = np.vstack([points, options[(means + 1.5 * spreads).argmax()]])
        values.append(measure(points[-1]))


def cma_es(measure, size, tries, rng):
    cube = np.column_stack([np.zeros(size), np.ones(size)])
    search = CMA(np.full(size, 0.5), 0.25, cube, seed=int(rng.integers(2**31)))
    for _ in range(tries // search.population_size):
        generation = [search.ask() for _ in range(search.population_size)]
        search.tell([(point, -measure(point)) for point in generation])
    return search.mean.clip(0, 1)
