"""Protocols for an apparatus with an offset and a lag, against the exact robust optimum.

python benchmarks/robust.py cliff [SEEDS]
python benchmarks/robust.py chain [OFFSET RESPONSE_TIME]
"""

import sys
import tempfile

import known
import numpy as np
from scipy.optimize import minimize

import distopt

OFFSET, RESPONSE_TIME = 0.1, 1.5
APPARATUS = {"parameters.x.offset": OFFSET, "parameters.x.response_time": RESPONSE_TIME}


def true_yields(values):
    """For x too low, right and too high. The lag is integrated in fine steps."""
    actual, now = values.copy(), values[0, 0]
    for n, wanted in enumerate(values[:, 0]):
        course = wanted + (now - wanted) * np.exp(-np.linspace(0, 1, 201) / RESPONSE_TIME)
        actual[n, 0], now = course[1::2].mean(), course[-1]
    errors = np.outer([-OFFSET, 0, OFFSET], [1, 0])
    return np.array([known.true_yield("cliff", (actual + error).clip(0, 1)) for error in errors])


def exact_optimum(intervals):
    """The highest worst yield, by SLSQP on the model itself, with no penalty for roughness."""

    def margins(point):
        return true_yields(point[1:].reshape(-1, 2)) - point[0]

    first = np.append(0.1, np.full(2 * intervals, 0.5))
    options = {"bounds": [(0, 1)] * len(first), "constraints": {"type": "ineq", "fun": margins}}
    found = minimize(lambda point: -point[0], first, method="SLSQP", **options)
    return true_yields(found.x[1:].reshape(-1, 2)).min()


def cliff(seeds="5"):
    print(f"The exact robust optimum is {exact_optimum(known.DURATION):.3f}.")
    print("seed  trajectories  robust: nominal  worst  predicted worst  plain: nominal  worst")
    quiet = {"resources.ray": False, "verification.replicas": 0, "report": False}
    for seed in range(1, int(seeds) + 1):
        with tempfile.TemporaryDirectory() as folder:
            changes = quiet | APPARATUS | {"seed": seed}
            result = distopt.run(known.config("cliff"), folder, overrides=changes)
        robust, plain = (true_yields(each.protocol.values) for each in (result, result.plain))
        row = robust[1], robust.min(), result.predicted.worst.value, plain[1], plain.min()
        cost = result.sampled_time / known.DURATION
        print(seed, f"{cost:,.0f}", *(f"{value:.3f}" for value in row), flush=True)


def chain(offset="3", response_time="2"):
    """The demo on the built-in engine, with attractions that are uncertain and slow."""
    changes = {"system.engine": "builtin", "budget.time": 22500, "report": False}
    for name in ("E_RB", "E_BB"):
        changes[f"parameters.{name}.offset"] = float(offset)
        changes[f"parameters.{name}.response_time"] = float(response_time)
    changes |= {"verification": {"replicas": 6000}, "resources.ray": False}
    with tempfile.TemporaryDirectory() as folder:
        result = distopt.run("chain", folder, overrides=changes)
    for name, each in (("robust", result), ("plain", result.plain), ("constant", result.constant)):
        for found in (each.verified, each.predicted):
            print(f"{name}: {found}, at worst {found.worst}, with {found.worst.offsets}")
    print(*result.warnings, sep="\n")


if __name__ == "__main__":
    {"cliff": cliff, "chain": chain}[sys.argv[1]](*sys.argv[2:])
