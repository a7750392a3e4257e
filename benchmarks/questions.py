"""The answers to further questions, beside searches that share no code with distopt's.

    questions.py QUESTION [COUNT [FIRST]]

`cycles`, `design`, `weights` and `time` are asked of the exact networks of networks.py, and
`sampled-design` and `sampled-weights` of campaigns on them. `concentration` is asked of campaigns
on the reference box.
"""

import itertools
import sys
import tempfile

import numpy as np
import reference_box
from measure import row
from networks import LAGS, config, network

import distopt
from distopt.systems.markov import MarkovSystem

UNSMOOTHED = {"optimizer.smoothing": 0}


def matrices_at(model, points):
    return np.array([model.matrices(np.array(point)).to_scipy()[0].toarray() for point in points])


def grid(dimension):
    return [*itertools.product(np.linspace(0, 1, {1: 21, 2: 7, 3: 4}[dimension]), repeat=dimension)]


def worth_of(model, weights):
    return np.array([weights.get(state, 0.0) for state in model.states])


def best_yield(matrices, worth, lags=LAGS, starts=48):
    """Gives each lag its best matrix in turn, from many random protocols of a few holds."""
    rng = np.random.default_rng(0)
    holds = rng.integers(len(matrices), size=(4, starts))
    chosen = np.take_along_axis(holds, np.sort(rng.integers(4, size=(lags, starts)), axis=0), 0)
    for _ in range(25):
        values = [np.tile(worth, (starts, 1))]
        for own in chosen[:0:-1]:
            values.append(np.einsum("sij,sj->si", matrices[own], values[-1]))
        populations = np.eye(len(worth))[[0] * starts]
        for n, later in enumerate(values[::-1]):
            options = np.einsum("si,kij->skj", populations, matrices, optimize=True)
            chosen[n] = np.einsum("skj,sj->sk", options, later).argmax(axis=1)
            populations = options[np.arange(starts), chosen[n]]
    return (populations @ worth).max()


def true_yield(model, protocol, weights):
    return np.linalg.multi_dot([*matrices_at(model, protocol.values), worth_of(model, weights)])[0]


def best_cycles(model):
    """Tries all cycles of two holds of up to eight lags, with each count and the best ending."""
    matrices = matrices_at(model, grid(len(model.parameters)))
    powers = [np.linalg.matrix_power(matrices, n) for n in range(LAGS + 1)]
    goal, best = model.states.index("goal"), 0
    for first, second in itertools.product(range(1, 9), repeat=2):
        cycles = powers[first][:, None] @ powers[second]
        populations = np.array([[model.start.get(state, 0.0) for state in model.states]])
        for rest in range(LAGS - first - second, -1, -first - second):
            populations = populations @ cycles
            best = max(best, (populations @ powers[rest][:, :, goal].T).max())
    return best


def cycles(seed):
    model = network(seed)
    result = distopt.optimize(config(model), overrides={"optimizer.shape": "cycles"})
    return best_cycles(model), result.predicted.value, result.cycle.free.value


def answer(model, overrides, weights, sampled):
    """The true yield of the protocol that is found, its predicted one, and whether that covers."""
    settings = config(model)
    if sampled:
        settings |= {"system": MarkovSystem(model), "model": {"lag": 1}, "report": False}
        settings |= {"budget": {"trajectories": 1000}, "verification": {"replicas": 0}}
    with tempfile.TemporaryDirectory() as folder:
        ask = distopt.run if sampled else distopt.optimize
        result = ask(settings, folder if sampled else None, overrides=overrides)
    true, predicted = true_yield(model, result.protocol, weights), result.predicted
    return true, predicted.value, predicted.low - 1e-6 <= true <= predicted.high + 1e-6


def design(seed, sampled=False):
    """The parameter y never changes."""
    model, weights = network(seed, 2 + seed % 2), {"goal": 1}
    others = grid(len(model.parameters) - 1)
    best = max(
        best_yield(matrices_at(model, [(x, y, *z) for x, *z in others]), worth_of(model, weights))
        for y in np.linspace(0, 1, 21)
    )
    overrides = {"parameters.y.constant": True} | ({} if sampled else UNSMOOTHED)
    return best, *answer(model, overrides, weights, sampled)


def weights(seed, sampled=False):
    """The last trap costs three times what the goal brings."""
    model = network(seed)
    target = {"goal": 1, model.states[-1]: -3}
    best = best_yield(matrices_at(model, grid(len(model.parameters))), worth_of(model, target))
    overrides = {"goal.target": target} | ({} if sampled else UNSMOOTHED)
    return best, *answer(model, overrides, target, sampled)


def time(seed):
    """The lags to seven tenths of the best yield."""
    model = network(seed, 1 + seed % 2)
    ticks = np.linspace(0, 1, 21 - 6 * (seed % 2))
    matrices = matrices_at(model, itertools.product(ticks, repeat=len(model.parameters)))
    worth = worth_of(model, {"goal": 1})
    level = 0.7 * best_yield(matrices, worth)
    least = next(n for n in range(1, LAGS + 1) if best_yield(matrices, worth, n, 16) >= level)
    return least, distopt.optimize(config(model), overrides={"goal.reach": level}).reach.time


def concentration(seed):
    """For a half and a third: the prediction, the truth, whether that is covered, and the gain.

    The gain is over the original protocol. All are given for 56 boxes, and then for 224.
    """
    found = []
    quiet = {"verification.replicas": 0, "report": False, "resources.ray": False}
    for boxes, precision in ((56, None), (224, 0.003)):
        with tempfile.TemporaryDirectory() as run:
            overrides = quiet | {"sampling.precision": precision}
            original = distopt.run(reference_box.config(boxes, seed), run, overrides=overrides)
            for factor in (1 / 2, 1 / 3):
                result = distopt.optimize(run, overrides={"goal.concentration": factor})
                box, predicted = reference_box.Box(concentration=factor), result.predicted
                true, before = (
                    box.yields(x.protocol.values, 400).mean() for x in (result, original)
                )
                covers = predicted.low <= true <= predicted.high
                found += [predicted.value, true, covers, true - before]
    return found


BESIDE_A_SEARCH = "Search", "True", "Predicted", "Covers"
QUESTIONS = {
    "cycles": (cycles, ("Search", "Found", "Without cycles")),
    "design": (design, BESIDE_A_SEARCH),
    "weights": (weights, BESIDE_A_SEARCH),
    "sampled-design": (lambda seed: design(seed, True), BESIDE_A_SEARCH),
    "sampled-weights": (lambda seed: weights(seed, True), BESIDE_A_SEARCH),
    "time": (time, ("Search", "Found")),
    "concentration": (concentration, ("Predicted", "True", "Covers", "Gain") * 4),
}


def main(question, count=12, first=0):
    ask, columns = QUESTIONS[question]
    row("Seed", *columns)
    for seed in range(int(first), int(first) + int(count)):
        row(seed, *np.round(ask(seed), 3))


if __name__ == "__main__":
    main(*sys.argv[1:])
