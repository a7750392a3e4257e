"""Random assembly networks whose yields are known exactly, and how well distopt does on them.

    networks.py searches [COUNT [KIND...]]    `optimize` on exact models, for each kind of problem
    networks.py campaigns [COUNT]             campaigns of 1,000 trajectories

With DISTOPT_BASELINE, the folder of another version, that one takes each network too.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import row

import distopt
from distopt.systems.markov import MarkovSystem

HOMES = [*filter(None, [os.environ.get("DISTOPT_BASELINE")]), Path(distopt.__file__).parents[1]]
LAGS, SMOOTHING = 40, 2e-4
# The number of parameters, and further settings.
KINDS = {
    "plain": (None, {}),
    "fixed": (None, {"parameters.x.start": 0.1, "parameters.x.end": 0.7}),
    "rates": (None, {"parameters.x.max_rise": 0.1, "parameters.x.max_fall": 0.04}),
    "stability": (None, {"optimizer.stability": 0.02}),
    "magnitude": (None, {"parameters.x.magnitude_penalty": 0.3}),
    "apparatus": (None, {"parameters.x.response_time": 2, "parameters.x.offset": 0.05}),
    "six": (6, {}),
    "twelve": (12, {}),
}


def network(seed, count=None):
    """A structure grows through some sizes. At some of them, it can take a wrong turn into a trap.

    The logarithm of each rate is linear in `count` parameters, or in one to three,
    and a few have a steep step.
    """
    rng = np.random.default_rng([17, seed])
    count, last = count or 1 + seed % 3, int(rng.integers(3, 8))
    turns = rng.integers(1, last, rng.integers(1, 4))
    bonds = np.array(
        [*enumerate(range(1, last + 1)), *zip(turns, range(last + 1, 99), strict=False)]
    )
    ends, size = np.vstack([bonds, bonds[:, ::-1]]), last + 1 + len(turns)
    binds = np.repeat([1, -1], len(bonds))
    levels = np.log(np.where(binds > 0, 0.3, 0.06)) + rng.normal(0, 0.8, len(ends))
    levels -= 2 * (ends[:, 0] == last)
    slopes = rng.normal(0, 2.5 * min(1, (3 / count) ** 0.5), (len(ends), count))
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
    return distopt.RateModel(states, "xyzabcdefghi"[:count], 1, rates, start={"s0": 1})


def config(model):
    return {
        "model": model,
        "parameters": {name: {"bounds": [0, 1]} for name in model.parameters},
        "goal": {"target": "goal", "duration": LAGS},
        "optimizer": {"smoothing": SMOOTHING},
        "resources": {"ray": False},
    }


def searched(count, kind):
    """For each network, the objective that `optimize` reaches, and its seconds."""
    parameters, overrides = KINDS[kind]
    for seed in (0, *range(count)):  # the first turn compiles
        began = time.process_time()
        result = distopt.optimize(config(network(seed, parameters)), overrides=overrides)
        yield result.optima[0].objective, time.process_time() - began


def sampled(count):
    """For each network, a campaign's true yield, its prediction with interval, and its seconds."""
    for seed in (0, *range(count)):
        model, began = network(seed), time.process_time()
        settings = config(model) | {
            "seed": seed,
            "system": MarkovSystem(model),
            "model": {"lag": 1},
            "sampling": {"trajectories": max(2, 200 // 5 ** len(model.parameters))},
            "budget": {"time": 1000 * LAGS},
            "verification": {"replicas": 0},
            "report": False,
        }
        with tempfile.TemporaryDirectory() as folder:
            result = distopt.run(settings, folder)
        seconds, found = time.process_time() - began, result.predicted
        true = distopt.predict(config(model), result.protocol).value
        yield true, found.value, found.low, found.high, seconds


def in_each_version(call):
    """What one of the functions above yields, with shape (versions, figures, networks)."""
    script = f"import json, networks; print(json.dumps([*networks.{call}][1:]))"
    for home in HOMES:
        paths = {"PYTHONPATH": os.pathsep.join(map(str, [home, Path(__file__).parent]))}
        output = subprocess.check_output(
            [sys.executable, "-P", "-c", script], env=os.environ | paths
        )
        yield np.array(json.loads(output)).T


def searches(count=30, *kinds):
    row(
        "Problem",
        "Version",
        "Mean objective",
        "Most below the other",
        "Over 0.003 below",
        "Seconds",
    )
    for kind in kinds or KINDS:
        found = np.array([*in_each_version(f"searched({count}, {kind!r})")])
        for home, (objectives, seconds) in zip(HOMES, found, strict=True):
            below = found[:, 0].max(axis=0) - objectives
            figures = f"{objectives.mean():.3f}", f"{below.max():.4f}", int((below > 0.003).sum())
            row(kind, home, *figures, f"{seconds.mean():.1f}")


def campaigns(count=30):
    row("Version", "Mean true yield", "Mean error", "Intervals that cover", "Width", "Seconds")
    for home, figures in zip(HOMES, in_each_version(f"sampled({count})"), strict=True):
        true, predicted, low, high, seconds = figures
        yields = f"{true.mean():.3f}", f"{(predicted - true).mean():+.3f}"
        intervals = int(((low <= true) & (true <= high)).sum()), f"{(high - low).mean():.3f}"
        row(home, *yields, *intervals, f"{np.median(seconds):.1f}")


if __name__ == "__main__":
    {"searches": searches, "campaigns": campaigns}[sys.argv[1]](*sys.argv[2:])
