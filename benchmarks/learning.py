"""Campaigns whose states are learned, beside those on the shipped labels.

Usage: learning.py SYSTEM:LABELS:FIRST:LAST..., as in `learning.py demo:target:1:5`. SYSTEM is demo,
ABCABC, discs or network, and LABELS is shipped, target or contacts. `unlearned` is `shipped` with
model.learn = false. The numbers are seeds.
"""

import functools
import sys
import tempfile
import time

import networks
import numpy as np
import sampling
from measure import row

import distopt
from distopt.systems.chain.states import STRUCTURES
from distopt.systems.chain.system import Chain
from distopt.systems.markov import MarkovSystem

NOISE, PICTURE, DISTRACTORS = 0.3, 6, 10


class OnlyTheTarget(Chain):
    def __init__(self, **options):
        super().__init__(**options)
        self.targets = {}

    def label(self, replicas):
        return [
            "triangle" if STRUCTURES["triangle"](x) else self.other(x)
            for x in super().label(replicas)
        ]

    def other(self, label):
        return "other"


class Contacts(OnlyTheTarget):
    def other(self, label):
        return f"{label.count('L') + label.count('R')} contacts"


class Pictured(MarkovSystem):
    """A network that tells only whether it is in the target.

    A replica is its state, and then its features: a random point for that state plus noise, and
    some that are pure noise.
    """

    def __init__(self, model):
        super().__init__(model)
        self.points = np.random.default_rng(0).normal(size=(len(model.states), PICTURE))

    def pictured(self, states, rng):
        picture = self.points[states] + NOISE * rng.normal(size=(len(states), PICTURE))
        return np.column_stack([states, picture, rng.normal(size=(len(states), DISTRACTORS))])

    def initial(self, count, rng):
        return self.pictured(super().initial(count, rng), rng)

    def advance(self, replicas, segment):
        rng = segment.stream.generator(9)
        for states in super().advance(replicas[:, 0].astype(int), segment):
            yield self.pictured(states, rng)

    def label(self, replicas):
        return [
            "goal" if x == "goal" else "other" for x in super().label(replicas[:, 0].astype(int))
        ]

    def features(self, replicas):
        return replicas[:, 1:]


def chain(kind, labels, seed):
    config = sampling.settings(kind, seed)
    options = config.system.model_extra
    own = {"target": OnlyTheTarget, "contacts": Contacts}.get(labels)
    changes = {"system": own(**options)} if own else {}
    return config, changes, lambda protocol, _: sampling.true_yield(kind, config, protocol.values)


def discs(labels, seed):
    config = distopt.load_config("heptamer" if labels == "target" else "discs", {"seed": seed})
    changes = {"verification": {"replicas": 800, "constant_replicas": 800}}
    return config, changes, lambda _, verified: verified.value


def network(labels, seed):
    model = networks.network(seed)
    given = networks.config(model)
    system = Pictured(model) if labels == "target" else MarkovSystem(model)
    config = given | {"seed": seed, "system": system, "model": {"lag": 1}}
    best = distopt.optimize(given).predicted.value
    print(f"The best is {best:.3f}.")
    return config, {"budget.trajectories": 1000}, lambda p, _: distopt.predict(given, p).value


CASES = {
    "demo": functools.partial(chain, "demo"),
    "ABCABC": functools.partial(chain, "ABCABC"),
    "discs": discs,
    "network": network,
}


def campaign(kind, labels, seed):
    config, changes, true_yield = CASES[kind](labels, seed)
    changes = sampling.QUIET | changes | ({"model.learn": False} if labels == "unlearned" else {})
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        result = distopt.run(config, folder, overrides=changes)
        seconds = time.process_time() - began
        states = len(distopt.load_model(folder, overrides=changes).states)
    figures = []
    for each in (result, result.baselines[0]):
        predicted = each.predicted
        true = true_yield(each.protocol, each.verified)
        figures += [true, predicted.value, predicted.low, predicted.high]
    return *figures, states, seconds


if __name__ == "__main__":
    yields = "Predicted", "Low", "High"
    row("System", "Labels", "Seed", "True", *yields, "Constant", *yields, "States", "Seconds")
    for kind, labels, first, last in (each.split(":") for each in sys.argv[1:]):
        rows = []
        for seed in range(int(first), int(last) + 1):
            rows.append(campaign(kind, labels, seed))
            row(kind, labels, seed, *(f"{x:.3g}" for x in rows[-1]))
        row(kind, labels, "median", *(f"{x:.3g}" for x in np.median(rows, axis=0)))
