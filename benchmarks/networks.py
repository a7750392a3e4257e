"""Random assembly networks whose yields are known exactly, and how well a search does on them.

    networks.py [COUNT]

With DISTOPT_BASELINE, the folder of another version, that one searches each network too.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from measure import row

import distopt

LAGS, SMOOTHING = 40, 2e-4


def network(seed):
    """A structure grows through some sizes. At some of them, it can take a wrong turn into a trap.

    The logarithm of each rate is linear in one to three parameters, and a few have a steep step.
    """
    rng = np.random.default_rng([17, seed])
    count, last = 1 + seed % 3, int(rng.integers(3, 8))
    turns = rng.integers(1, last, rng.integers(1, 4))
    bonds = np.array(
        [*enumerate(range(1, last + 1)), *zip(turns, range(last + 1, 99), strict=False)]
    )
    ends, size = np.vstack([bonds, bonds[:, ::-1]]), last + 1 + len(turns)
    binds = np.repeat([1, -1], len(bonds))
    levels = np.log(np.where(binds > 0, 0.3, 0.06)) + rng.normal(0, 0.8, len(ends))
    levels -= 2 * (ends[:, 0] == last)
    slopes = rng.normal(0, 2.5, (len(ends), count))
    slopes[:, 0] += binds * rng.uniform(1, 6, len(ends))
    heights = rng.normal(0, 2, len(ends)) * (rng.random(len(ends)) < 0.2)
    axes = np.eye(count)[rng.integers(count, size=len(ends))]
    middles, steepness = rng.uniform(0.2, 0.8, len(ends)), rng.uniform(5, 30, len(ends))

    def rates(values):
        steps = np.tanh(steepness * (axes @ values - middles))
        free = np.exp(levels + slopes @ (values - 0.5) + heights * steps)
        by_value = slopes + (heights * steepness * (1 - steps**2))[:, None] * axes
        capped, parts = free / (1 + free / 5), np.zeros((1 + count, size, size))
        parts[:, *ends.T] = capped, *(capped**2 / free * by_value.T)
        return parts[0], [*parts[1:]]

    states = ["goal" if state == last else f"s{state}" for state in range(size)]
    return distopt.RateModel(states, "xyz"[:count], 1, rates, start={"s0": 1})


def config(model):
    return {
        "model": model,
        "parameters": {name: {"bounds": [0, 1]} for name in model.parameters},
        "goal": {"target": "goal", "duration": LAGS},
        "optimizer": {"smoothing": SMOOTHING},
        "resources": {"ray": False},
    }


def searched(count):
    """For each network, the objective that `optimize` reaches, and its seconds."""
    distopt.optimize(config(network(0)))  # compiles
    for seed in range(count):
        began, result = time.process_time(), distopt.optimize(config(network(seed)))
        yield result.optima[0].objective, time.process_time() - began


def searched_by(home, count):
    script = f"import json, networks; print(json.dumps([*networks.searched({count})]))"
    paths = {"PYTHONPATH": os.pathsep.join(map(str, [home, Path(__file__).parent]))}
    command = [sys.executable, "-P", "-c", script]
    return np.array(json.loads(subprocess.check_output(command, env=os.environ | paths))).T


if __name__ == "__main__":
    homes = [*filter(None, [os.environ.get("DISTOPT_BASELINE")]), Path(distopt.__file__).parents[1]]
    found = np.array([searched_by(home, int((sys.argv[1:] or [30])[0])) for home in homes])
    row("Version", "Mean objective", "Most below the other's", "Over 0.003 below", "Mean seconds")
    row(*["---"] * 5)
    for home, (objectives, seconds) in zip(homes, found, strict=True):
        below = found[:, 0].max(axis=0) - objectives
        figures = f"{objectives.mean():.3f}", f"{below.max():.4f}", int((below > 0.003).sum())
        row(home, *figures, f"{seconds.mean():.1f}")
