"""What is left of a campaign's budget of time, nodes and rounds."""

import math
from dataclasses import dataclass

from distopt.arrays import tidy_time
from distopt.config.schema import Config
from distopt.data.rounds import History

_CRUMBS = 0.03  # of the budget; a round for less would cost an optimization for nothing


@dataclass(frozen=True)
class Room:
    """The budget in whole trajectories: what is `spent`, and what is `left` for some `rounds`."""

    spent: float
    left: float
    rounds: int


@dataclass(frozen=True)
class Budget:
    """A config's budget, after the rounds of a `history`. The run may list `most_nodes`."""

    config: Config
    history: History
    most_nodes: int

    @property
    def rounds_left(self) -> int:
        """How many more rounds the budget allows. Appended imports do not count as rounds."""
        used = sum(not (plan.imported and plan.round) for plan in self.history.plans)
        return self.config.budget.rounds - used

    def time_left(self, with_crumbs: bool = False) -> float:
        """The simulated time that is left in the budget.

        A remainder of up to 3% of the budget counts as none, unless `with_crumbs` is set.
        """
        allowed = self.config.budget_time
        if self.rounds_left <= 0:
            return 0
        if math.isinf(allowed):
            return allowed
        time = allowed * (1 + 1e-12) - self.history.planned_time()
        return time if with_crumbs or time > _CRUMBS * allowed else 0

    def room(self, reserved: float = 0) -> Room:
        """The budget spent and left, in whole trajectories, once a `reserved` time is set aside."""
        duration = self.config.goal.duration
        imported = sum(plan.time for plan in self.history.plans if plan.imported)
        left = (self.time_left() - reserved) / duration
        return Room(
            (self.history.planned_time() + imported) / duration, left, max(self.rounds_left, 1)
        )

    def shortfall(self, cost: float, nodes: int) -> str:
        """Says which budget keys to raise, for `cost` more simulated time and `nodes` in all."""
        budget = self.config.budget
        spent = self.history.planned_time()
        time = max(spent + cost, 1.001 * spent / (1 - _CRUMBS))
        needs = []
        if time > self.config.budget_time:
            needs.append(as_budget(self.config, time))
        if nodes > self.most_nodes:
            needs.append(f"budget.nodes = {nodes}")
        if self.rounds_left <= 0:
            needs.append(f"budget.rounds = {budget.rounds - self.rounds_left + 1}")
        return f"The budget is spent. The next step needs {' and '.join(needs) or 'a larger one'}."


def as_budget(config: Config, time: float) -> str:
    """The setting that allows so much simulated time, in the unit of the config's own budget."""
    if config.budget.trajectories:
        return f"budget.trajectories = {math.ceil(tidy_time(time / config.goal.duration))}"
    factor = 10 ** (3 - math.floor(math.log10(time)))
    return f"budget.time = {math.ceil(tidy_time(time * factor)) / factor:.10g}"
