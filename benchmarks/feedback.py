"""Feedback campaigns on the networks of networks.py, whose true yields are exact.

Usage: feedback.py [COUNT [BUDGET [FIRST]]]. Each network gets a campaign of BUDGET trajectories,
and then as many under feedback: once with full sight, and once with partial sight.
"""

import functools
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import row
from networks import LAGS, config, network

import distopt
from distopt.systems.markov import MarkovSystem


def blurred(label):
    """The instrument confuses neighbouring states, and every second lag it sees nothing."""
    return label if label == "goal" else f"group {int(label[1:]) // 2}"


SIGHTS = {"full": {}, "partial": {"feedback.observe": blurred, "feedback.every": 2}}


def true_yield(model, policy, observe):
    """By dense matrices, and by asking the policy as a user's script would."""
    matrix = functools.cache(lambda *point: model.matrices(np.array(point)).to_scipy()[0].toarray())
    populations = np.array([model.start.get(state, 0.0) for state in model.states])
    for first in range(0, LAGS, policy.every):
        by_origin = np.diag(populations)
        for n in range(first, min(first + policy.every, LAGS)):
            for i, state in enumerate(model.states):
                by_origin[i] = by_origin[i] @ matrix(*policy.at(n, observe(state)).values())
        populations = by_origin.sum(axis=0)
    return populations[model.states.index("goal")]


def campaigns(seed, trajectories):
    """For each kind of sight, the figures of a campaign on one network."""
    model = network(seed)
    system = {"system": MarkovSystem(model)}
    budget = {"budget": {"trajectories": trajectories}, "verification": {"replicas": 0}}
    settings = (
        config(model) | system | budget | {"seed": seed, "model": {"lag": 1}, "report": False}
    )
    with tempfile.TemporaryDirectory() as folder:
        distopt.run(settings, run := Path(folder, "run"))
        for name, sight in SIGHTS.items():
            best = distopt.feedback(config(model), overrides=sight)
            own = shutil.copytree(run, Path(folder, name))
            found = distopt.feedback(own, trajectories=trajectories, overrides=system | sight)
            true = true_yield(model, found.policy, sight.get("feedback.observe", str))
            predicted = found.predicted
            yield {
                "gain over the best protocol": true - best.open_loop_predicted.value,
                "shortfall": best.predicted.value - true,
                "error": predicted.value - true,
                "size of the error": abs(predicted.value - true),
                "covers": predicted.low <= true <= predicted.high,
                "width": predicted.high - predicted.low,
                "settings": len(found.policy.courses) - 1,
                "trajectories": found.sampled_time / LAGS,
            }


def main(count=20, trajectories=500, first=0):
    found = []
    for seed in range(first, first + 10 * count):
        if len(found) < count and distopt.optimize(config(network(seed))).predicted.value > 0.2:
            found.append([*campaigns(seed, trajectories)])
    row("Sight", "Figure", "Mean", "Least", "Largest")
    for name, rows in zip(SIGHTS, zip(*found, strict=True), strict=True):
        for key in rows[0]:
            values = np.array([each[key] for each in rows], float)
            row(name, key, *(f"{x:.3f}" for x in (values.mean(), values.min(), values.max())))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
