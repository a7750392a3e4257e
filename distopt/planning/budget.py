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
    """A campaign's budget of simulated `time` and `rounds`, after those that it has `paid` for.

    The run may list `most_nodes`. `section` is the table of the config that sets the budget.
    """

    config: Config
    paid: History
    time: float
    rounds: int
    most_nodes: int
    section: str = "budget"

    @property
    def rounds_left(self) -> int:
        """How many more rounds the budget allows. Appended imports do not count as rounds."""
        return self.rounds - sum(not (plan.imported and plan.round) for plan in self.paid.plans)

    def time_left(self, with_crumbs: bool = False) -> float:
        """The simulated time that is left in the budget.

        A remainder of up to 3% of the budget counts as none, unless `with_crumbs` is set.
        """
        if self.rounds_left <= 0:
            return 0
        if math.isinf(self.time):
            return self.time
        time = self.time * (1 + 1e-12) - self.paid.planned_time()
        return time if with_crumbs or time > _CRUMBS * self.time else 0

    def room(self, reserved: float = 0) -> Room:
        """The budget spent and left, in whole trajectories, once a `reserved` time is set aside."""
        duration = self.config.goal.duration
        imported = sum(plan.time for plan in self.paid.plans if plan.imported)
        left = (self.time_left() - reserved) / duration
        return Room(
            (self.paid.planned_time() + imported) / duration, left, max(self.rounds_left, 1)
        )

    def shortfall(self, cost: float, nodes: int) -> str:
        """Says which budget keys to raise, for `cost` more simulated time and `nodes` in all."""
        spent = self.paid.planned_time()
        time = max(spent + cost, 1.001 * spent / (1 - _CRUMBS))
        needs = []
        if time > self.time:
            needs.append(as_budget(self.config, time, self.section))
        if nodes > self.most_nodes:
            needs.append(f"budget.nodes = {nodes}")
        if self.rounds_left <= 0:
            needs.append(f"{self.section}.rounds = {self.rounds - self.rounds_left + 1}")
        return f"The budget is spent. The next step needs {' and '.join(needs) or 'a larger one'}."


def as_budget(config: Config, time: float, section: str = "budget") -> str:
    """The setting that allows so much simulated time, in the unit of the config's own budget."""
    if not getattr(config, section).model_dump().get("time"):
        return f"{section}.trajectories = {math.ceil(tidy_time(time / config.goal.duration))}"
    factor = 10 ** (3 - math.floor(math.log10(time)))
    return f"budget.time = {math.ceil(tidy_time(time * factor)) / factor:.10g}"
