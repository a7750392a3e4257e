"""The true yields of the protocols that campaigns return, beside other ways to spend simulation.

Usage: sampling.py FOLDER [SYSTEM...]. Each finished case is kept in FOLDER, so the benchmark can be
interrupted. With `--table`, it only prints what is there.
"""

import argparse
import json
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import direct
import known
import numpy as np

import distopt
from distopt.config import build
from distopt.systems.base import Segment, Stream

#: How many seeds each system has with each method.
SEEDS = {
    "anneal": {"protocols": 20, "nodes": 10, "grid": 10},
    "nucleate": {"protocols": 20, "nodes": 10, "grid": 10},
    "demo": {"protocols": 10, "nodes": 5},
    "ABCDEF": {"protocols": 5, "bayesian": 5, "cma_es": 5},
    "ABCABC": {"protocols": 10, "bayesian": 5, "cma_es": 5},
}
GRID_SIDES, GRID_TIME = {"anneal": 5, "nucleate": 3}, 1e6  # the best of 3, 5 and 8 nodes a side
TRUE_REPLICAS, REPLICAS_OF_A_TRY = 8000, 32
QUIET = {"resources.ray": False, "verification.replicas": 0, "report": False}


def settings(kind, seed):
    if kind in known.STEPS:
        return distopt.load_config(known.config(kind), {"seed": seed})
    changes = {"system.engine": "builtin", "seed": seed}
    if kind == "ABCABC":
        names = "E_BB", "E_BA", "E_BC", "E_AA", "E_AC", "E_CC"
        changes |= {"system.sequence": kind, "budget.time": 5000 * 7.5}
        changes["parameters"] = {name: {"bounds": [0, 14]} for name in names}
    return distopt.load_config("chain" if kind == "demo" else "chain-ten", changes)


def simulate(config, values, replicas, number):
    system, stream = build.system(config), Stream(config.seed, "benchmark", number)
    segment = Segment(build.complete(config, system.parameters, values), config.model.lag, stream)
    *_, end = system.advance(system.initial(replicas, stream.generator(1)), segment)
    return float(np.mean([system.targets["triangle"](label) for label in system.label(end)]))


def true_yield(kind, config, values):
    """Exact for the Markov systems, and with a standard error of up to 0.006 for the chains."""
    if kind in known.STEPS:
        return known.true_yield(kind, values)
    return simulate(config, values, TRUE_REPLICAS, 0)


def campaign(kind, config, method):
    changes = {"sampling.along": method}
    if method == "grid":
        side = GRID_SIDES[kind]
        changes = {"model.estimator": "paper", "model.min_count": 3, "model.min_self_count": 2}
        changes["sampling.trajectories"] = round(GRID_TIME / config.goal.duration / side**2)
        axis = {"bounds": [0, 1], "spacing": 1 / (side - 1)}
        changes |= {"parameters": {"x": axis, "y": axis}, "budget.rounds": 1}
    with tempfile.TemporaryDirectory() as folder:
        result = distopt.run(config, folder, overrides=QUIET | changes)
    return {
        "true": true_yield(kind, config, result.protocol.values),
        "trajectories": result.sampled_time / config.goal.duration,
        **{key: getattr(result.predicted, key) for key in ("value", "low", "high")},
        "lag_fails": any("lag check fails" in warning for warning in result.warnings),
        "stop_reason": result.stop_reason,
    }


def search(kind, config, method):
    """Over two holds and the time between them, for the campaign's budget."""
    bounds, intervals = build.bounds(config), build.intervals(config)
    tries = int(config.budget.time / config.goal.duration / REPLICAS_OF_A_TRY)
    numbers = iter(range(1, tries + 1))

    def protocol(point):
        first, second = bounds.from_unit(point[1:].reshape(2, -1))
        return np.where(np.arange(intervals)[:, None] < point[0] * intervals, first, second)

    def measure(point):
        return simulate(config, protocol(point), REPLICAS_OF_A_TRY, next(numbers))

    rng = np.random.default_rng(config.seed)
    best = getattr(direct, method)(measure, 1 + 2 * len(bounds.names), tries, rng)
    true = true_yield(kind, config, protocol(best))
    return {"true": true, "trajectories": tries * REPLICAS_OF_A_TRY}


def case(folder, kind, method, seed):
    path, work = (
        folder / f"{kind}-{method}-{seed}.json",
        search if hasattr(direct, method) else campaign,
    )
    if not path.exists():
        path.write_text(json.dumps(work(kind, settings(kind, seed), method)))


def row(kind, method, cases):
    true, cost = np.array([(each["true"], each["trajectories"]) for each in cases]).T
    cells = [kind, method, len(cases), f"{cost.mean():,.0f}", f"{np.median(true):.3f}"]
    cells.append(" ".join(f"{each:.3f}" for each in sorted(true)))
    if "value" in cases[0]:
        errors = np.array([each["value"] for each in cases]) - true
        cells += [f"{errors.mean():+.3f}", f"{abs(errors).max():.3f}"]
        cells.append(sum(each["low"] <= each["true"] <= each["high"] for each in cases))
        cells.append(sum(each["stop_reason"] == "converged" for each in cases))
        cells.append(sum(each["lag_fails"] for each in cases))
    return f"| {' | '.join(map(str, cells))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("systems", nargs="*", default=list(SEEDS))
    parser.add_argument("--table", action="store_true")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    pairs = [(kind, method) for kind in given.systems for method in SEEDS[kind]]
    cases = [(seed, *pair) for pair in pairs for seed in range(1, SEEDS[pair[0]][pair[1]] + 1)]
    with ProcessPoolExecutor() as pool:
        wanted = [] if given.table else sorted(cases)
        for job in [pool.submit(case, given.folder, *pair, seed) for seed, *pair in wanted]:
            job.result()
    print(
        "| System | Method | Seeds | Trajectories | Median true yield | All true yields "
        "| Mean error | Largest error | Intervals that cover | Converged | Lag check fails |"
    )
    for kind, method in pairs:
        if paths := sorted(given.folder.glob(f"{kind}-{method}-*.json")):
            print(row(kind, method, [json.loads(path.read_text()) for path in paths]))


if __name__ == "__main__":
    main()
