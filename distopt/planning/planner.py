"""The planner interface, and the choice of a planner for a config."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, cast

from distopt.arrays import Flags, Floats
from distopt.config import build
from distopt.config.references import PLANNERS, resolve
from distopt.config.schema import Config, Sampling
from distopt.control.problem import ModelMap, Problem
from distopt.errors import InputError
from distopt.estimation.structures import Structures
from distopt.markov.labels import Label
from distopt.planning.allocation import Allocation
from distopt.planning.budget import Room
from distopt.planning.lengths import Lengths
from distopt.sampling.starts import Starts
from distopt.study.scales import sampling_for
from distopt.study.solving import Solution, solve
from distopt.study.study import Study
from distopt.study.variants import estimator_of


@dataclass(frozen=True)
class Planner(ABC):
    """Given a study and its solution, says what is still in doubt and which runs would settle it.

    A subclass writes `doubts` and `allocation`. `restartable` marks the states from whose snapshots
    short runs may start.
    """

    study: Study
    solution: Solution
    restartable: Flags
    lengths: Lengths

    #: Whether its runs change their parameters, so that the first ones may too.
    runs_protocols: ClassVar[bool] = True
    #: What a message tells the user to give for more simulation.
    more: ClassVar[str] = "A larger budget"
    #: The keys of `[sampling]` that this planner has no use for, each with the reason.
    idle_keys: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def check(cls, config: Config) -> None:
        """Raises if a campaign cannot sample as the config says."""
        for key, value in config.sampling.model_dump(exclude_defaults=True).items():
            if value and key in cls.idle_keys:
                raise InputError(
                    f"sampling.{key} has no effect here. {cls.idle_keys[key]} Remove it."
                )

    @classmethod
    def solve(
        cls, study: Study, run: ModelMap, problem: Problem, earlier: Sequence[Floats]
    ) -> Solution:
        """Optimizes a round's model. The search also starts from the `earlier` protocols."""
        return solve(study, run, problem, earlier)

    @abstractmethod
    def doubts(self) -> dict[str, str]:
        """Why the campaign has not converged: for each reason, a sentence for the user or ""."""

    @abstractmethod
    def allocation(self, doubts: Mapping[str, str], room: Room, reach: float) -> Allocation:
        """The next round's simulations, to settle the `doubts` within the budget in `room`.

        `reach` is half the width of the predicted yield's interval.
        """

    @property
    def reach(self) -> float:
        """Half the width of the predicted yield's interval, estimated without refits."""
        return 0.0

    @property
    def incurable(self) -> set[str]:
        """The kinds of doubt that no further simulation would settle."""
        return set()

    @cached_property
    def sampling(self) -> Sampling:
        """The sampling settings, with their tolerances scaled to the best yield."""
        return sampling_for(self.study.config, self.solution.optima[0].final_yield)


def planner_of(config: Config) -> type[Planner]:
    """The planner that `sampling.along` names. By default, it suits the estimator."""
    default = "nodes" if estimator_of(config).needs_constant_runs else "protocols"
    name = config.sampling.along or default
    return cast(type[Planner], resolve(config, "sampling.along", name, PLANNERS))


def restart_states(config: Config, kind: Structures, starts: Starts) -> Collection[Label]:
    """The states from whose snapshots runs may start.

    There are none under a rate limit or with a design parameter, since a snapshot may have formed
    at any other parameters.
    """
    is_limited = (build.step_limits(config) < build.bounds(config).width).any()
    return kind.restart_states(starts) if config.sampling.restarts and not is_limited else ()
