"""What a script is told of each round, and how it asks for samples of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from distopt.arrays import Floats
from distopt.config import build
from distopt.control.protocol import Protocol
from distopt.data.plans import Node
from distopt.data.rounds import Outcome
from distopt.errors import InputError
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model
from distopt.study.study import Study


@dataclass
class Round:
    """A round that has been sampled and optimized, as `Campaign.rounds` yields it.

    Attributes:
        number: The round's, from 0.
        protocol: The best that its model knows.
        predicted: That protocol's yield according to the model. It has no interval, and has not
            been checked by simulation.
        constant: The parameters of the best constant protocol, whose yield is `constant_predicted`.
        nodes: All of the run's nodes so far.
        sampled_time: The simulated time behind the model, summed over trajectories.
    """

    number: int
    protocol: Protocol
    predicted: float
    constant: dict[str, float]
    constant_predicted: float
    nodes: list[Node]
    sampled_time: float
    model: Model = field(repr=False)
    _bounds: Domain = field(repr=False)
    _asked: list[Floats] = field(default_factory=list, repr=False)
    _only: bool = field(default=False, repr=False)

    def sample_at(self, *points: Mapping[str, float], only: bool = False) -> None:
        """Asks the next round to run `sampling.trajectories` at each point, if the budget allows.

        Args:
            points: Each has a value for every controlled parameter.
            only: Whether to leave out what distopt itself would sample.

        Raises:
            InputError: If a point lacks a parameter, or lies outside the bounds.
        """
        bounds = self._bounds
        for point in points:
            if not isinstance(point, Mapping) or set(point) != set(bounds.names):
                raise InputError(f"A node needs one value for each of {bounds.names}, not {point}.")
            values = np.array([[point[name] for name in bounds.names]], float)
            if not bounds.contains(values)[0]:
                raise InputError(f"{bounds.describe(values[0])} lies outside the bounds.")
            self._asked.append(bounds.project(values))
        self._only |= only


def describe_round(study: Study, outcome: Outcome) -> Round:
    return Round(
        number=len(study.history.plans) - 1,
        protocol=build.protocol(study.config, np.array(outcome.protocol)),
        predicted=outcome.predicted,
        constant=study.domain.named(np.array(outcome.constant)),
        constant_predicted=outcome.constant_predicted,
        nodes=study.history.nodes,
        sampled_time=study.history.sampled_time(),
        model=study.model,
        _bounds=study.lattice.bounds,
    )
