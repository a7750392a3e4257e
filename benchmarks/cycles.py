"""The best cycles on the networks of networks.py, beside a brute-force search.

Usage: cycles.py [COUNT [FIRST]]. That search tries all cycles of two holds of up to eight lags, at
points of a grid, with each count and the best ending.
"""

import itertools
import sys

import numpy as np
from measure import row
from networks import LAGS, config, network

import distopt


def brute_force(model):
    dimension = len(model.parameters)
    ticks = np.linspace(0, 1, {1: 21, 2: 7, 3: 4}[dimension])
    grid = map(np.array, itertools.product(ticks, repeat=dimension))
    matrices = np.array([model.matrices(point).to_scipy()[0].toarray() for point in grid])
    powers = [np.linalg.matrix_power(matrices, n) for n in range(LAGS + 1)]
    goal, best = model.states.index("goal"), 0
    for first, second in itertools.product(range(1, 9), repeat=2):
        cycles = powers[first][:, None] @ powers[second]
        populations = np.array([[model.start.get(state, 0.0) for state in model.states]])
        for rest in range(LAGS - first - second, -1, -first - second):
            populations = populations @ cycles
            best = max(best, (populations @ powers[rest][:, :, goal].T).max())
    return best


def main(count=20, first=0):
    row("Network", "Brute force", "Found", "Free", "Cycles")
    for seed in range(first, first + count):
        model = network(seed)
        result = distopt.optimize(config(model), overrides={"optimizer.shape": "cycles"})
        yields = brute_force(model), result.predicted.value
        row(seed, *np.round([*yields, result.cycle.free.value], 3), result.cycle.count)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
