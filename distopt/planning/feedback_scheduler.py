"""The scheduler of a feedback campaign."""

from collections.abc import Sequence

from distopt.arrays import Floats
from distopt.config.identity import feedback_question
from distopt.config.schema import Config, NodeGroup
from distopt.data.rounds import History
from distopt.planning.budget import Budget
from distopt.planning.planner import Planner
from distopt.planning.scheduler import Scheduler
from distopt.planning.under_feedback import UnderFeedback
from distopt.store.run import RunStore
from distopt.systems.base import System


class FeedbackScheduler(Scheduler):
    """Makes the rounds of a feedback campaign, which has its own budget and lists no nodes."""

    def __init__(self, config: Config, system: System, store: RunStore) -> None:
        super().__init__(config, system, store)
        self.feedback = feedback_question(config)

    @property
    def planner(self) -> type[Planner]:
        return UnderFeedback

    def budget(self, history: History) -> Budget:
        config = self.config
        time = config.feedback_trajectories * config.goal.duration
        paid = history.paid(self.feedback)
        return Budget(
            config, paid, time, config.feedback.rounds, self.lattice.most_nodes, "feedback"
        )

    def configured(
        self, history: History, last_round: int | None = None
    ) -> list[tuple[Floats, NodeGroup]]:
        return []

    def rescaled(self, names: Sequence[str], history: History) -> Config:
        return self.config
