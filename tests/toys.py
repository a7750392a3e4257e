"""Small models whose answers are known, and plain implementations to compare with.

Hundreds of workers load this module for its systems, so what only tests need is imported late.
"""

import ctypes
import os
import signal
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import distopt
from distopt.control.limits import Limits
from distopt.control.problem import Problem
from distopt.interpolation.domain import Domain, lattice
from distopt.interpolation.feasible import feasibility_set
from distopt.markov.local import LocalModels
from distopt.markov.windows import Tally, added
from distopt.systems.markov import MarkovSystem

NAMES = ("x", "y", "z")
STATES = ("free", "nucleus", "trap", "goal")
# From, to, the rate at the centre of the unit box, and the slopes of its logarithm.
STEPS = [
    (0, 1, 0.25, (4, 1.5, 0)),
    (1, 0, 0.05, (-3, 0, 0)),
    (1, 3, 0.15, (-5, 0, 1.5)),
    (1, 2, 0.10, (-1, 3, 0)),
    (2, 1, 0.02, (-4, 0, 0)),
    (3, 1, 0.005, (-1, 0, 2)),
]


def trap(lag: float = 1.0, dimension: int = 2, unit: float = 1.0):
    """Nucleation needs a high x and growth a low one. x is measured in `unit`."""
    units = np.array([unit, 1, 1][:dimension])

    def rates(values):
        matrix, derivatives = np.zeros((4, 4)), np.zeros((dimension, 4, 4))
        for i, j, rate, slopes in STEPS:
            slopes = np.array(slopes[:dimension])
            matrix[i, j] = rate * np.exp(slopes @ (values / units - 0.5))
            derivatives[:, i, j] = matrix[i, j] * slopes / units
        return matrix, list(derivatives)

    return distopt.RateModel(STATES, NAMES[:dimension], lag, rates, start={"free": 1})


def many(lag: float = 1.0, dimension: int = 6):
    """The trap with further parameters, each of which speeds one step up and slows another."""
    plain, names = trap(lag), many_names(dimension)
    effects = np.zeros((dimension, 4, 4))
    for j in range(2, dimension):
        effects[j, *STEPS[j % 6][:2]], effects[j, *STEPS[(j + 3) % 6][:2]] = 2, -1

    def rates(values):
        matrix, derivatives = plain.rates(values[:2])
        factors = np.exp(np.tensordot(values - 0.5, effects, 1))
        slopes = effects * matrix
        slopes[:2] = derivatives
        return matrix * factors, list(slopes * factors)

    return distopt.RateModel(STATES, names, lag, rates, start={"free": 1})


def many_names(dimension):
    return (*NAMES, "w", *"abcdefghi")[:dimension]


def decades(lag: float = 1.0, dimension: int = 2):
    """The trap, with four decades of x in the place of its range."""
    plain = trap(lag, dimension)

    def rates(values):
        matrix, derivatives = plain.rates(np.array([np.log10(values[0]) / 4 + 1, *values[1:]]))
        return matrix, [derivatives[0] / (4 * np.log(10) * values[0]), *derivatives[1:]]

    return distopt.RateModel(STATES, NAMES[:dimension], lag, rates, start={"free": 1})


def by_decades(config):
    """A config from `known`, for that model."""
    config["parameters"]["x"]["bounds"] = [1e-4, 1]
    options = {"dimension": len(config["parameters"])}
    return config | {"model": {"name": "toys:decades", "lag": 1, "options": options}}


def with_dead_end(lag: float = 1.0):
    """The trap with one parameter, and one more state that leads nowhere."""
    plain = trap(lag, 1)

    def rates(values):
        matrix, (derivative,) = plain.rates(values)
        return np.pad(matrix, (0, 1)), [np.pad(derivative, (0, 1))]

    return distopt.RateModel((*STATES, "dead"), ("x",), lag, rates, start={"free": 1})


def walks(model, protocol, count, rng):
    """Trajectories of a model's states from its first, with shape (count, intervals + 1)."""
    frames = [np.zeros(count, int)]
    for values in protocol:
        sums = model.matrices(np.array(values, float)).to_scipy()[0].toarray().cumsum(axis=1)
        frames.append((rng.random((count, 1)) > sums[frames[-1], :-1]).sum(axis=1))
    return np.array(model.states)[np.array(frames).T]


def box(dimension, low=0.0, high=1.0):
    ones = np.ones(dimension)
    return Domain(many_names(dimension), low * ones, high * ones, (high - low) * ones)


def problem(dimension=2, intervals=8, **changes):
    settings = {
        "start": np.eye(4)[0],
        "target": np.eye(4, dtype=bool)[3],
        "domain": box(dimension),
        "limits": Limits.none(intervals, dimension),
    }
    return Problem(**settings | changes)


def known(dimension=2, unit=1.0):
    """A config that names the model, and simulates nothing."""
    return {
        "parameters": {
            name: {"bounds": [0, unit if name == "x" else 1]} for name in NAMES[:dimension]
        },
        "goal": {"target": "goal", "duration": 8},
        "report": False,
        "model": {"name": "toys:trap", "lag": 1, "options": {"dimension": dimension, "unit": unit}},
        "optimizer": {"starts": 4, "max_iterations": 60},
    }


def campaign(dimension=2, unit=1.0):
    """A config that samples the same model, from nodes in the middle of the bounds."""
    config = known(dimension, unit)
    for parameter in config["parameters"].values():
        high = parameter["bounds"][1]
        parameter |= {"initial": [0.4 * high, 0.6 * high], "spacing": 0.2 * high}
    return config | {
        "system": {"name": "toys:trap", "dimension": dimension, "unit": unit},
        "model": {"lag": 1, "resamples": 6},
        "sampling": {"trajectories": 500, "snapshots": 8},
        "verification": {"replicas": 4000},
        "resources": {"samplers": 1} if dimension == 1 else {},  # each takes a second to start
    }


def snapshot(folder):
    """The content of every file, to see that none has changed."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def answer(result):
    """All of a result but which physics it belongs to, to compare systems that behave alike."""
    found = result if isinstance(result, dict) else result.to_dict()
    return found | {"identity": found["identity"] | {"physics": ""}}


def within(seconds, condition):
    """Whether the condition comes true in time."""
    end = time.monotonic() + seconds
    while not condition() and time.monotonic() < end:
        time.sleep(0.05)
    return bool(condition())


def stored_samples(run):
    """The trajectories behind a run's last model."""
    from distopt.store.run import RunStore
    from distopt.study.counting import samples

    store = RunStore(run / "store.zarr")
    return samples(store, store.history(), list(distopt.load_config(run).controls))


def plain_yields(model, protocol, start=(1, 0, 0, 0), target=3):
    probabilities, yields = np.array(start, float), [start[target]]
    for values in protocol:
        probabilities = probabilities @ model.matrices(np.array(values, float)).to_scipy()[0]
        yields.append(probabilities[target])
    return np.array(yields)


def sampled(model, nodes, visits, seed=0):
    """Local models with `visits` independent transitions out of each state at each node."""
    rng = np.random.default_rng(seed)
    visits = np.broadcast_to(visits, (len(nodes), len(model.states)))
    counts = [
        sparse.csr_array(rng.multinomial(n, model.matrices(node).to_scipy()[0].toarray()))
        for node, n in zip(nodes, visits, strict=True)
    ]
    return local_models(tuple(model.states), nodes, counts, dict(model.start))


def local_models(states, nodes, matrices, start):
    """From a matrix of independent counts for each node."""
    tallies = [
        Tally(np.column_stack([m.row, m.col, np.full(m.nnz, k)]), np.column_stack([m.data] * 2))
        for k, m in enumerate(map(sparse.coo_array, matrices))
    ]
    return LocalModels(states, nodes, len(nodes), 1.0, 1, added(tallies), start)


def grid_set(dimension=2, side=4):
    nodes = lattice([np.linspace(0, 1, side)] * dimension)
    return feasibility_set(nodes, box(dimension), 1.01 * dimension**0.5 / (side - 1))


def l_shape():
    """The unit square without its upper right quarter, but for the triangle at its inner corner."""
    nodes = lattice([np.linspace(0, 1, 5)] * 2)
    return feasibility_set(nodes[nodes.min(axis=1) <= 0.5], box(2), 0.36)


def differences(function, point, step=2e-5):
    """The gradient of `function` by central differences."""
    shifts = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = np.array([(function(point + s) - function(point - s)) / (2 * step) for s in shifts])
    return slopes.reshape(*point.shape, *slopes.shape[1:])


class Faulty(distopt.System):
    """Counts up, until something goes wrong in the second frame."""

    parameters = ("x",)

    def __init__(self, fault: str):
        self.fault = fault

    def initial(self, count, rng):
        return np.zeros(count)

    def advance(self, replicas, segment):
        yield replicas + 1
        if self.fault == "raise":
            raise KeyError("no such bead")
        if self.fault == "nan":
            yield replicas * np.nan

    def label(self, replicas):
        return replicas.astype(int)


class Cloning(Faulty):
    """Has no noise."""

    def advance(self, replicas, segment):
        for (x,) in segment.schedule:
            yield replicas + x


class Whose(Faulty):
    """Sleeps for x seconds, and ends at the id of the process that ran it."""

    def advance(self, replicas, segment):
        time.sleep(segment.schedule[0, 0])
        yield replicas + os.getpid()


class Flaky(MarkovSystem):
    """The trap, with one fault in the sampling streams that are listed. It notes each attempt.

    The fault comes on the first `times` attempts at a stream.
    """

    def __init__(self, fault: str, streams: list[int], notes: str, times: int = 99):
        super().__init__(trap(dimension=1))
        self.fault, self.streams, self.notes, self.times = fault, streams, notes, times

    def advance(self, replicas, segment):
        stream = segment.stream
        if stream.purpose == "sampling" and stream.number in self.streams:
            with Path(self.notes, f"{stream.number}.tries").open("a") as tries:
                tries.write(".")
                failing = tries.tell() <= self.times
            if failing and self.fault == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            if failing and self.fault == "hang":
                ctypes.PyDLL(None).sleep(600)  # holds the GIL, as HOOMD does
            if failing and self.fault == "raise":
                raise KeyError("no such bead")
            if failing:
                yield replicas * np.nan
        yield from super().advance(replicas, segment)


def discs():
    """The tutorial's system."""
    from distopt.config import build

    return build.system(distopt.load_config("discs"))


def estimator(name):
    from distopt.estimation.estimators import CountsEstimator, PaperEstimator

    return {"counts": CountsEstimator, "paper": PaperEstimator}[name]()


def one_parameter(rates):
    """A model whose rates, by pairs of the toy's states, are functions of x."""

    def matrices(values):
        below, at, above = np.zeros((3, 4, 4))
        for matrix, x in zip((below, at, above), np.add(values, [-1e-6, 0, 1e-6]), strict=True):
            for pair, rate in rates(x).items():
                matrix[pair] = rate
        return at, [(above - below) / 2e-6]

    return distopt.RateModel(STATES, ["x"], 1.0, matrices, start={"free": 1})
