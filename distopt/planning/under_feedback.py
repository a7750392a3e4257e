"""Plans a round of runs under the best feedback policy, and under others that may beat it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.control.policy import Policy
from distopt.control.problem import ModelMap, Problem, local_map
from distopt.data.plans import Reason
from distopt.data.policies import PolicyTrial
from distopt.data.yields import yield_text
from distopt.estimation.policy_yields import SteeredPath
from distopt.interpolation.feasible import Triangulation
from distopt.planning.allocation import Allocation, PlannedTrial, Run
from distopt.planning.budget import Room
from distopt.planning.planner import Planner
from distopt.study.policies import PolicySolution, with_policy
from distopt.study.policy_trials import pooled, tried_policies
from distopt.study.solving import Solution, solve
from distopt.study.study import Study
from distopt.systems.base import Stream

_ROUNDS = 8  # over which a budget is spread
_FEWEST_RUNS = 8  # in a round
_USUAL_TRIAL, _TRIAL_SHARE = 256, 0.2  # runs, and a share of the budget
# The shares of a round for shorter runs. The rest tests the policy from the start.
_ALONG = 0.25
_BOLD = 0.2
_KICKED = 0.2
_GROUPS = 6  # of the runs for one purpose, each with parameters of its own
_EPISODE = 1 / 8  # of the duration, for a run from a snapshot
_SPREAD = 0.2  # cells, by which the settings of such a run differ from the policy's
_KICKS = 64  # points to choose from
_ENOUGH_VISITS = 20


@dataclass(frozen=True)
class UnderFeedback(Planner):
    """Tests the best policy, and looks for better ways out of the states where it loses time."""

    solution: PolicySolution

    more = "A higher feedback.trajectories"

    @classmethod
    def solve(
        cls, study: Study, run: ModelMap, problem: Problem, earlier: Sequence[Floats]
    ) -> Solution:
        return with_policy(study, solve(study, run, problem, earlier), run)

    @cached_property
    def reach(self) -> float:
        return 1.96 * math.sqrt(sum(self.solution.path.variances))

    @property
    def incurable(self) -> set[str]:
        precision = self.sampling.precision
        alike = [t for t in self._trials if t.attempts == self.solution.policy.attempts]
        failed = [pooled([trial]).contradicts(precision) for trial in alike[-2:]]
        return {"contradicted"} if sum(failed) == 2 else set()

    def doubts(self) -> dict[str, str]:
        doubts = {}
        precision = self.sampling.precision
        promised = self.solution.path.path.yields[-1]
        alike = [
            trial
            for trial, policy, _ in tried_policies(self.study)
            if self.solution.policies.path(policy).path.yields[-1] > promised - precision
        ]
        if (tested := pooled(alike).replicas) < self._trial_size:
            doubts["untried"] = (
                f"{tested:,} runs have tested a policy as good as this one while it was optimized, "
                f"and sampling.trial asks for {self._trial_size:,}. {self.more} would test it "
                "further."
            )
        if (latest := pooled(self._trials[-1:])).contradicts(precision):
            doubts["contradicted"] = (
                f"The last {latest.replicas:,} runs under a policy gave "
                f"{yield_text(latest.observed)}, where the model had forecast "
                f"{yield_text(latest.predicted)}. Its states may hide slow motion, so try "
                "finer ones."
            )
        if (bold := self._bold[1].path.yields[-1]) > promised + precision / 2:
            doubts["rival"] = (
                f"An untried policy promises {yield_text(bold)}. {self.more} would try it."
            )
        lost = self.solution.path.path.probabilities[-1] * ~self.solution.problem.target
        if self._unexplored.mean(axis=0) @ lost > precision:
            doubts["unexplored"] = (
                "The states in which the policy fails have not been tried throughout the bounds. "
                f"{self.more} may find a way out of them."
            )
        return doubts

    def allocation(self, doubts: Mapping[str, str], room: Room, reach: float) -> Allocation:
        """Divides the next round among tests from the start and three kinds of shorter runs.

        Those follow the policy, follow a bolder one, or begin with a kick to untried parameters.
        """
        rng = Stream(self.study.config.seed, "scouting", len(self.study.history.plans)).generator()
        size = max((room.spent + room.left) / _ROUNDS, room.left / room.rounds, _FEWEST_RUNS)
        size = room.left if 1 <= room.left < 1.5 * size else size
        explores = size < room.left or not self._trials
        lags = size * self.solution.problem.intervals
        policy = self.solution.policy
        path = self.solution.path
        runs = self._episodes(policy, _on_the_way(path), _ALONG * lags, self._shaken, rng)
        if explores:
            bold, bold_path = self._bold
            runs += self._episodes(bold, _on_the_way(bold_path), _BOLD * lags, self._shaken, rng)
            runs += self._episodes(policy, _losing(path), _KICKED * lags, self._kicked, rng)
        left = lags - sum(run.lags for run in runs)
        visited: list[tuple[Reason, Floats]] = (
            [("explored", self._new_nodes(runs))] if explores else []
        )
        return Allocation(runs=runs, trials=[self._trial(left)], visited=visited)

    @property
    def _trial_size(self) -> int:
        """How many runs from the start must test a policy before the campaign has converged."""
        if self.sampling.trial is not None:
            return max(self.sampling.trial, 1)
        affordable = _TRIAL_SHARE * self.study.config.feedback_trajectories
        return int(np.clip(affordable, 1, _USUAL_TRIAL))

    @cached_property
    def _trials(self) -> list[PolicyTrial]:
        return [each.trial for each in tried_policies(self.study)]

    @cached_property
    def _bold(self) -> tuple[Policy, SteeredPath]:
        """The best policy if the model held even for states that it has hardly seen."""
        policies = self.solution.policies
        policies = replace(policies, problem=replace(policies.problem, ignorance=None))
        policy = policies.best(local_map(self.study.fit.approximate_model))
        return policy, policies.path(policy)

    def _trial(self, lags: float) -> PlannedTrial:
        """Runs of the policy from the start, which end once little more is forecast to happen."""
        policy = self.solution.policy
        yields = self.solution.path.path.yields
        intervals = len(yields) - 1
        settled = np.flatnonzero(abs(yields - yields[-1]) > 0.1 * yields[-1]).max(initial=0) + 1
        length = max(int(settled), math.ceil(intervals / 2))
        length = intervals if length > 0.75 * intervals else length
        run = Run(policy.courses[0, :length], max(1, int(lags // length)), policy=policy)
        return PlannedTrial(policy.courses[0], [run], [yields[length]], self.study.question())

    def _episodes(
        self,
        policy: Policy,
        weights: Floats,
        lags: float,
        vary: Callable[[Policy, int, Integers, np.random.Generator], Policy],
        rng: np.random.Generator,
    ) -> list[Run]:
        """Runs for so many `lags` in all, from times and states drawn by their `weights`.

        Without snapshots of those states, they are whole runs. `vary` changes the policy for each
        group of runs, and is given the interval and the weights of the states that it is for.
        """
        intervals = len(weights)
        length = min(intervals, math.ceil(max(self.lengths.restart_lags, _EPISODE * intervals)))
        restarts = (weights @ self.restartable).sum() > 0.5 * weights.sum()
        length = length if restarts else intervals
        totals = np.cumsum(weights * (self.restartable if restarts else 1))
        if not (count := int(lags // length)) or not totals[-1]:
            return []
        draws = np.searchsorted(totals, (np.arange(count) + rng.random()) / count * totals[-1])
        states = self.study.model.states
        runs = []
        for part in np.array_split(draws, min(count, _GROUPS * (1 + (count > 100)))):
            times, starts = np.divmod(part, len(states))
            time = min(int(times[len(times) // 2]), intervals - length if restarts else intervals)
            time -= time % policy.every
            varied = vary(policy, time, np.bincount(starts, minlength=len(states)), rng)
            if not restarts:
                runs.append(Run(varied.courses[0], len(part), policy=varied))
                continue
            own = varied.part(time, length)
            labels = [states[i] for i in starts.tolist()]
            runs.append(Run(own.courses[0], len(part), None, labels, policy.courses[0], own))
        return runs

    def _shaken(
        self, policy: Policy, time: int, states: Integers, rng: np.random.Generator
    ) -> Policy:
        """The policy with each course moved a little, so that the model learns slopes too."""
        bounds = self.study.lattice.bounds
        spread = _SPREAD * self.study.lattice.cell * self.study.sampled_fit.domain.varying
        is_free = np.isnan(self.solution.problem.limits.pinned)
        courses = [
            bounds.project(bounds.moved(course, rng.normal(size=len(spread)) * spread * is_free))
            for course in policy.courses
        ]
        return replace(policy, courses=np.array(courses))

    def _kicked(
        self, policy: Policy, time: int, states: Integers, rng: np.random.Generator
    ) -> Policy:
        """The policy with a stretch from `time` on at a point where these states are unknown."""
        chances = self._unexplored @ states + 1e-9
        point = self._kicks[rng.choice(len(chances), p=chances / chances.sum())]
        pinned = self.solution.problem.limits.pinned
        lags = math.ceil(max(self.lengths.restart_lags, _EPISODE * len(pinned)) / 2)
        during = slice(time, time + lags)
        courses = policy.courses.copy()
        courses[:, during] = np.where(np.isnan(pinned), point, pinned)[during]
        return replace(policy, courses=courses)

    @cached_property
    def _kicks(self) -> Floats:
        domain = self.study.sampled_fit.domain
        return self.study.lattice.bounds.holding(~domain.varying, domain.lower).spread(_KICKS)

    @cached_property
    def _unexplored(self) -> Floats:
        """From 0 to 1, how little each state has been seen near each kick: (kicks, states)."""
        return (1 - self.study.sampled_fit.visits_near(self._kicks) / _ENOUGH_VISITS).clip(0)

    def _new_nodes(self, runs: Sequence[Run]) -> Floats:
        """Nodes that extend the feasibility set over the bounds, the nearest first.

        A policy needs parameters that no protocol does, such as those that melt a trap, and no
        slope leads there. The losses for unseen states keep it near the data instead.
        """
        lattice = self.study.lattice
        domain = self.study.sampled_fit.domain
        known = self.study.history.points(domain.names)
        if not isinstance(domain, Triangulation):
            points = [run.policy.courses.reshape(-1, known.shape[1]) for run in runs if run.policy]
            return lattice.landmarks(known, np.unique(np.vstack([known[:1], *points]), axis=0))
        axes = zip(lattice.ticks, domain.varying, domain.lower, strict=True)
        nodes = lattice.uncovered([t if varies else np.array([x]) for t, varies, x in axes], known)
        gaps = np.linalg.norm(domain.offsets(nodes, domain.centre), axis=1)
        return nodes[np.argsort(gaps.round(9), kind="stable")]


def _on_the_way(path: SteeredPath) -> Floats:
    """By interval and state, the probability that is not in the target, but will end there."""
    return (path.flows * path.values).sum(axis=2)[:-1] * ~path.path.target


def _losing(path: SteeredPath) -> Floats:
    """By interval and state, the probability outside the target, and most so if it will fail."""
    return (path.flows * (1.1 - path.values)).sum(axis=2)[:-1] * ~path.path.target
