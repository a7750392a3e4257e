"""The paper's semi-analytic model of the chain.

Simulation gives two things that do not depend on the well depths: how fast each state gains a
contact, and the geometric part of its equilibrium weight. Detailed balance gives the rest.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from distopt.arrays import Floats, Integers
from distopt.errors import InputError
from distopt.markov.rates import RateModel
from distopt.systems.base import Replicas, Segment, Stream, System
from distopt.systems.chain import builtin_engine
from distopt.systems.chain.physics import Physics
from distopt.systems.chain.states import contacts, label_chains
from distopt.systems.chain.system import Chain

_MAX_BEADS = 7  # longer chains have too many states for dense exponentials
_STICKINESS = 0.6  # a contact's weight where the weights are sampled: all states are common there
_STRONG = 12.0  # a depth at which contacts last
_LEAST_FRAMES = 20  # a rarer state is a passing distortion
_CHECK_EVERY = 0.002
_LONGEST_WAIT = 3.0


def semi_analytic_model(system: System, lag: float, samples: int = 200, seed: int = 0) -> RateModel:
    """Builds the paper's semi-analytic rate model of a `Chain`.

    `samples` simulations or more lie behind each state's rates of gaining a contact.
    """
    if not isinstance(system, Chain):
        raise InputError("model.name = 'chain' describes the chain. Set system.name = 'chain'.")
    physics = system.physics
    if physics.beads > _MAX_BEADS or samples < 10 or seed < 0:
        raise InputError(
            f"The semi-analytic model needs at most {_MAX_BEADS} beads, 10 or more samples and a "
            "seed that is not negative. Sample longer chains instead."
        )
    network = _network(replace(physics, sequence="R" * physics.beads), samples, seed)
    kind_of = dict(zip(map(tuple, physics.pairs.tolist()), physics.depth_of_pair, strict=True))
    bonds = np.array(
        [
            np.bincount(
                [kind_of[pair] for pair in contacts(state)], minlength=len(system.parameters)
            )
            for state in network.states
        ]
    )
    rates = _Rates(physics, network, bonds[network.before] - bonds[network.after])
    return RateModel(network.states, system.parameters, lag, rates, {"open": 1.0}, system.targets)


def stickiness(physics: Physics, depth: float) -> tuple[float, float]:
    """The logarithm of a contact's Boltzmann weight, and its derivative by the depth."""
    r = np.linspace(1 - 6 / physics.stiffness**0.5, physics.contact, 2001)
    energy = physics.pair_potential(r, depth)[0]
    slope = physics.pair_potential(r, depth + 1)[0] - energy  # exact: the energy is linear in it
    weights = r * np.exp(-energy) * (r[1] - r[0])
    return float(np.log(weights.sum())), float(-(weights @ slope) / weights.sum())


@dataclass(frozen=True)
class _Network:
    """The chain's states and the rates at which contacts form, which no well depth affects.

    Transition s gains contacts from state `before[s]` to `after[s]` at the rate `forming[s]`.
    `geometry` is the logarithm of each state's weight, without its contacts' stickiness.
    """

    states: list[str]
    geometry: Floats
    before: Integers
    after: Integers
    forming: Floats


@dataclass(frozen=True)
class _Rates:
    """The chain's rate matrix and its derivatives, as a function of the well depths.

    `lost[s]` is minus the number of contacts of each kind that transition s makes.
    """

    physics: Physics
    network: _Network
    lost: Integers

    def __call__(self, depths: Floats) -> tuple[Floats, list[Floats]]:
        net = self.network
        size = len(net.states)
        sticky, slopes = np.array([stickiness(self.physics, depth) for depth in depths]).T
        ratio = np.exp(net.geometry[net.before] - net.geometry[net.after] + self.lost @ sticky)
        rates = np.zeros((size, size))
        derivatives = np.zeros((len(depths), size, size))
        rates[net.before, net.after] = net.forming
        rates[net.after, net.before] = net.forming * ratio
        derivatives[:, net.after, net.before] = net.forming * ratio * (self.lost * slopes).T
        return rates, list(derivatives)


@cache
def _network(physics: Physics, samples: int, seed: int) -> _Network:
    """Measures the chain's states, their weights and the rates of forming contacts by simulation.

    It takes a chain with one type of bead, whose result serves every sequence.
    """
    depths = np.linspace(0, _STRONG, 121)
    sticky = [stickiness(physics, depth)[0] for depth in depths]
    depth = float(np.interp(np.log(_STICKINESS), sticky, depths))
    replicas, labels = _equilibrium(physics, depth, samples, Stream(seed, "weights"))
    frames = Counter(labels)
    states = sorted(state for state, count in frames.items() if count >= _LEAST_FRAMES)
    index = {state: i for i, state in enumerate(states)}
    origin = np.array([index.get(label, -1) for label in labels])
    sizes = np.array([len(contacts(state)) for state in states])
    rng = Stream(seed, "starts").generator()
    # Most paths pass through the few states with few contacts, so those get more.
    start_counts = samples * np.where(sizes < 3, 2 ** (2 * (2 - sizes.clip(0, 2))), 1)
    start_counts[sizes == sizes.max()] = 0
    starts = np.concatenate(
        [rng.choice(np.flatnonzero(origin == i), n) for i, n in enumerate(start_counts)]
    )
    waits, arrivals = _first_change(physics, replicas[starts], Stream(seed, "rates"))
    exposure = np.bincount(origin[starts], waits, len(states))
    steps = Counter(
        (i, index[arrival])
        for i, arrival in zip(origin[starts].tolist(), arrivals, strict=True)
        if arrival in index and contacts(states[i]).keys() < contacts(arrival).keys()
    )
    before, after = np.array(list(steps)).T
    forming = np.array(list(steps.values())) / exposure[before]
    geometry = np.log([frames[state] for state in states]) - sizes * stickiness(physics, depth)[0]
    links = sparse.coo_array((forming, (before, after)), shape=(len(states),) * 2)
    component = csgraph.connected_components(links, directed=False)[1]
    linked = component == component[index["open"]]
    number = np.cumsum(linked) - 1
    kept = linked[before]
    return _Network(
        [state for state, joined in zip(states, linked, strict=True) if joined],
        geometry[linked],
        number[before[kept]],
        number[after[kept]],
        forming[kept],
    )


def _equilibrium(
    physics: Physics, depth: float, samples: int, stream: Stream
) -> tuple[Replicas, list[str]]:
    """Samples chains at equilibrium at one well depth, and returns them with their labels.

    Equilibrium does not depend on the dynamics, so this uses the inertial one, which is faster.
    """
    inertial = replace(physics, overdamped=False)
    replicas = Chain(physics.sequence).initial(5 * samples, stream.generator(1))
    segment = Segment(np.full((500, 1), depth), 0.05, stream)
    frames = np.concatenate(list(builtin_engine.advance(inertial, replicas, segment))[100:])
    return frames, label_chains(frames[..., :2], physics)


def _first_change(physics: Physics, replicas: Replicas, stream: Stream) -> tuple[Floats, list[str]]:
    """How long each replica keeps its label in wells too deep to break, and its next label."""
    labels = np.array(label_chains(replicas[..., :2], physics), object)
    waits = np.zeros(len(replicas))
    waiting = np.arange(len(replicas))
    for number in range(round(_LONGEST_WAIT / _CHECK_EVERY)):
        segment = Segment(np.full((1, 1), _STRONG), _CHECK_EVERY, stream + number)
        (replicas,) = builtin_engine.advance(physics, replicas, segment)
        now = np.array(label_chains(replicas[..., :2], physics), object)
        same = now == labels[waiting]
        waits[waiting] += np.where(same, _CHECK_EVERY, _CHECK_EVERY / 2)
        labels[waiting] = now
        replicas = replicas[same]
        waiting = waiting[same]
        if not len(waiting):
            break
    return waits, labels.tolist()
