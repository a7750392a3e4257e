"""Random assembly networks whose yields are known exactly, and how well distopt does on them.

    networks.py searches [COUNT [KIND...]]    `optimize` on exact models, for each kind of problem
    networks.py campaigns [COUNT [BUDGET]]    campaigns with defaults, of 1,000 trajectories each

With DISTOPT_BASELINE, the folder of another version, that one searches each network too.
"""

import itertools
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


def campaign(seed, trajectories):
    """With nothing set but the budget. None if a protocol has little to gain on this network."""
    model = network(seed)
    best = distopt.optimize(config(model))
    if best.predicted.value < max(best.constant.predicted.value + 0.1, 0.2):
        return None
    settings = config(model) | {
        "seed": seed,
        "system": MarkovSystem(model),
        "model": {"lag": 1},
        "budget": {"trajectories": trajectories},
        "verification": {"replicas": 0},
        "report": False,
    }
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        result = distopt.run(settings, folder)
    seconds = time.process_time() - began
    true, constant = (
        distopt.predict(config(model), protocol).value
        for protocol in (result.protocol, result.baselines[0].protocol)
    )
    predicted = result.predicted
    return {
        "shortfall": best.predicted.value - true,
        "constant": best.constant.predicted.value - constant,
        "error": predicted.value - true,
        "covers": predicted.low <= true <= predicted.high,
        "width": predicted.high - predicted.low,
        "seconds": seconds,
    }


def campaigns_on(count, trajectories, first=0):
    """Each figure of `campaign`, as an array over the first so many networks that have one."""
    every = (campaign(seed, trajectories) for seed in itertools.count(first))
    rows = [*itertools.islice(filter(None, every), count)]
    return {key: np.array([each[key] for each in rows], float) for key in rows[0]}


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


def campaigns(count=30, trajectories=1000):
    row("Figure", "Mean", "Largest")
    for name, values in campaigns_on(int(count), int(trajectories)).items():
        row(name, f"{values.mean():.3f}", f"{values.max():.3f}")


if __name__ == "__main__":
    {"searches": searches, "campaigns": campaigns}[sys.argv[1]](*sys.argv[2:])
