"""Markov systems on the unit square whose true yields are known exactly."""

import numpy as np

import distopt

# From, to, the rate at the centre, and the slopes of its logarithm by x and y.
STEPS = {
    # Growth needs a strong drive, and a weak one heals its mistakes.
    "anneal": [
        ("free", "loose", 0.08, (4, 1)),
        ("loose", "free", 0.05, (-3, -1)),
        ("loose", "goal", 0.03, (-2, 2)),
        ("loose", "wrong", 0.06, (3, 1)),
        ("wrong", "loose", 0.03, (-5, -3)),
        ("goal", "loose", 0.003, (-4, -3)),
    ],
    # Nucleation is rare except in one corner, where most shells close in a trap.
    "nucleate": [
        ("free", "dimer", 0.1, (3, 1)),
        ("dimer", "free", 1.5, (-3, -1)),
        ("dimer", "nucleus", 0.04, (4, 1)),
        ("nucleus", "dimer", 0.03, (-4, -2)),
        ("nucleus", "half", 0.3, (1, 1)),
        ("half", "nucleus", 0.03, (-3, -3)),
        ("half", "goal", 0.08, (-1, 1)),
        ("half", "flawed", 0.15, (4, 0)),
        ("flawed", "half", 0.04, (-5, -1)),
        ("flawed", "trap", 0.03, (1, 4)),
        ("trap", "flawed", 0.001, (-3, -3)),
        ("goal", "half", 0.002, (-3, -4)),
    ],
    # Growth speeds up with x, and just beyond its best value nearly all is trapped.
    "cliff": [
        ("free", "half", 0.06, (6, 0)),
        ("half", "free", 0.05, (-3, -1)),
        ("half", "goal", 0.15, (2, 1)),
        ("half", "trap", 0.002, (25, 0)),
        ("goal", "half", 0.004, (-2, 4)),
    ],
}
DURATION = 30


def model(kind: str) -> distopt.RateModel:
    steps = STEPS[kind]
    states = sorted({state for step in steps for state in step[:2]})

    def rates(values):
        matrix, derivatives = np.zeros((len(states),) * 2), np.zeros((2, len(states), len(states)))
        for before, after, rate, slopes in steps:
            i, j = states.index(before), states.index(after)
            matrix[i, j] = rate * np.exp(np.dot(slopes, values - 0.5))
            derivatives[:, i, j] = matrix[i, j] * np.array(slopes)
        return matrix, list(derivatives)

    return distopt.RateModel(states, ("x", "y"), 1.0, rates, start={"free": 1})


def config(kind: str) -> dict:
    """A campaign that begins in the middle of the square."""
    parameter = {"bounds": [0, 1], "initial": [0.25, 0.75], "spacing": 0.25}
    return {
        "system": model(kind),
        "parameters": {"x": parameter, "y": parameter},
        "goal": {"target": "goal", "duration": DURATION},
        "model": {"lag": 1},
        "sampling": {"trajectories": 8, "snapshots": 32},
        "optimizer": {"starts": 4, "smoothing": 2e-3},
    }


def true_yield(kind: str, values: np.ndarray) -> float:
    exact = model(kind)
    probabilities = np.array([state == "free" for state in exact.states], float)
    for point in values:
        probabilities = exact.matrices(point).forward(probabilities)
    return float(probabilities[exact.states.index("goal")])
