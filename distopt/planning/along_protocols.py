"""Plans a round of runs near the best protocol and competing optima, and in unexplored places."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from distopt.arrays import Floats
from distopt.config.schema import Config
from distopt.control.ascent import Optimum
from distopt.control.problem import ModelMap, Problem, propagate
from distopt.control.sensitivity import Adjoint, adjoint
from distopt.data.yields import yield_text
from distopt.errors import InputError
from distopt.estimation.comparisons import Comparison
from distopt.interpolation.feasible import MOST_TRIANGULATED, Triangulation
from distopt.planning.allocation import Allocation
from distopt.planning.budget import Room
from distopt.planning.edges import actual_values, cells_beyond
from distopt.planning.exploration import shares
from distopt.planning.planner import Planner
from distopt.planning.protocol_runs import ProtocolRuns
from distopt.planning.restarts import Restarts
from distopt.planning.trust_region import FinishedTrial, TrustRegion
from distopt.study.solving import Solution, solve
from distopt.study.study import Study
from distopt.study.variants import estimator_of
from distopt.systems.base import Stream

_RIVALS = 3
_ROUGHER = 2  # times the precision, to which the best constant's yield must be known
# A round's size, as a share of the simulation so far and of the budget.
_GROWTH = 0.5
_GROWTH_ONCE_PRECISE = 0.2
_OF_THE_BUDGET = 0.11
_USUAL_TRIAL, _TRIAL_SHARE = 256, 0.2  # outcomes, and a share of the budget
_FEWEST_RUNS = 8
# Rivals that promise less than the best are still run in this share of the budget, or these rounds.
_OPEN_SHARE = 0.6
_OPEN_ROUNDS = 3
# How a round is shared. The parts that are not needed go to the others.
_BEST = 1.0
_EACH_RIVAL = 0.7
_EDGE = 0.8
_UNSEEN = 0.3
_CONSTANT = 0.8
_ONLY_THE_CONSTANT = 2.0


@dataclass(frozen=True)
class AlongProtocols(Planner):
    """The default planner, which tests the best protocol and competing optima by simulation."""

    idle_keys = dict.fromkeys(
        ("peak_importance", "mean_importance", "max_interpolation_error"),
        'It is for sampling.along = "nodes". Runs along a protocol sample all that it uses.',
    )

    @classmethod
    def check(cls, config: Config) -> None:
        super().check(config)
        if (estimator := estimator_of(config)).needs_constant_runs:
            raise InputError(
                f"{estimator.title} cannot learn from runs along protocols. Remove "
                'model.estimator, or set sampling.along = "nodes".'
            )
        varying = sum(parameter.extent > 0 for parameter in config.controls.values())
        if config.sampling.length and varying > MOST_TRIANGULATED and not config.sampling.nodes:
            raise InputError(
                "sampling.length has no effect here. Beyond four parameters, runs last the whole "
                "duration. Remove it."
            )

    @classmethod
    def solve(
        cls, study: Study, run: ModelMap, problem: Problem, earlier: Sequence[Floats]
    ) -> Solution:
        """Optimizes from new guesses each round, and keeps the best near a simulated protocol."""
        solution = solve(study, run, problem, earlier, len(study.history.plans) - 1)
        return TrustRegion(study, solution.problem).decide(solution, run)

    @cached_property
    def region(self) -> TrustRegion:
        return TrustRegion(self.study, self.solution.problem)

    @cached_property
    def reach(self) -> float:
        return self._reach(self._best_adjoint)

    @property
    def incurable(self) -> set[str]:
        """The doubts that more data cannot settle: simulation contradicting the model twice."""
        return {"contradicted"} if self.contradictions > 1 else set()

    def doubts(self) -> dict[str, str]:
        doubts = {}
        fresh = self._tested
        if fresh.outcomes < max(self._trial_size, 1):
            runs = f"{fresh.replicas:,} runs"
            if fresh.effective_size > 1:
                runs = f"{fresh.replicas:,} boxes, worth {int(fresh.outcomes):,} single runs,"
            doubts["untried"] = (
                f"{runs} have tested the protocol while it was optimized, and sampling.trial asks "
                f"for {max(self._trial_size, 1):,}. A larger budget would test it further."
            )
        if self.contradictions:
            latest = self.region.held_out(self._latest(1))
            doubts["contradicted"] = (
                f"The last {latest.replicas:,} runs near the protocol gave "
                f"{yield_text(latest.observed)}, where the model had forecast "
                f"{yield_text(latest.predicted)}. Its states may have memory at this lag, which "
                "`distopt check-lag` tests."
            )
        if promising := [rival for rival in self._rivals if self._promises_more(rival)]:
            (promise,) = self.study.fit.final_yields(self.solution.problem, promising[:1])
            doubts["rival"] = (
                f"An untried protocol promises {yield_text(promise)}. A larger budget would try it."
            )
            if not any(promising[0] is each for each in self.solution.beyond):
                doubts["rival"] += " It is among `optima` in result.json."
        if self._presses_on_the_edge:
            doubts["edge"] = ""  # every result says so itself
        if (reach := self._constant_reach) > _ROUGHER * self.sampling.precision:
            doubts["constant"] = (
                f"The best constant's predicted interval reaches {reach:.2g} each way, so a better "
                "constant may exist. A larger budget would show."
            )
        return doubts

    @cached_property
    def contradictions(self) -> int:
        """For how many rounds in a row, up to two, the best protocol's tests belied the model."""
        precision = self.sampling.precision
        failed = [self.region.held_out(self._latest(n)).contradicts(precision) for n in (1, 2)]
        return failed[0] * sum(failed)

    def allocation(self, doubts: Mapping[str, str], room: Room, reach: float) -> Allocation:
        """Divides the next round's trajectories among their purposes.

        Those are testing the best protocol and competing optima, extending the feasibility set,
        exploring where there are no data, and refining the best constant protocol.
        """
        study = self.study
        best = self._best.values
        rng = Stream(study.config.seed, "scouting", len(study.history.plans)).generator()
        tolerance = _ROUGHER * self.sampling.precision
        runs = ProtocolRuns(study, self.solution, self._cells, self.region.step, tolerance, rng)
        size = self._size(doubts, room)
        last = room.rounds == 1 or size >= room.left
        rivals = self._worth_running(room, last)[: size // 6]
        # With more parameters, the protocol needs more of the runs for itself.
        for_constants = _CONSTANT * min(1, 3 / best.shape[1])
        weights = {
            "rivals": _EACH_RIVAL * len(rivals),
            "edge": _EDGE * bool(self._cells),
            "unseen": _UNSEEN * (not last or not self.region.trials),
            "constant": _ONLY_THE_CONSTANT if doubts.keys() == {"constant"} else for_constants,
        }
        total = _BEST + sum(weights.values())
        counts = {key: int(size * weight / total) for key, weight in weights.items()}
        beyond = runs.detours(counts["edge"], size - counts["rivals"] - 1)
        spare = size - counts["rivals"] - 1 - sum(run.replicas for run in beyond.runs)
        unseen = runs.into_the_unseen(min(counts["unseen"], spare))
        spare -= sum(run.replicas for run in unseen.runs)
        steady = runs.constants(min(counts["constant"], spare))
        own = 1 + spare - sum(run.replicas for run in steady)
        replaced = int(min(self._restarts.share * own, own - self._untested))
        short = self._restarts.runs(max(replaced, 0), runs.shaken(best))
        entrants = zip(rivals, shares(counts["rivals"], len(rivals)), strict=False)
        trials = [
            runs.trial(optimum.values, count)
            for optimum, count in ((self._best, own - max(replaced, 0)), *entrants)
        ]
        visited = [*beyond.visited, *unseen.visited]
        wanted = Allocation(
            runs=[*beyond.runs, *unseen.runs, *steady, *short],
            trials=trials,
            visited=visited,
        )
        return wanted if self._triangulated else runs.with_landmarks(wanted, unseen)

    @property
    def _best(self) -> Optimum:
        return self.solution.optima[0]

    @property
    def _trial_size(self) -> int:
        """How many independent outcomes must test a protocol before it is returned."""
        if self.sampling.trial is not None:
            return self.sampling.trial
        affordable = _TRIAL_SHARE * self.study.config.budget_trajectories / self.region.step
        return int(min(affordable, _USUAL_TRIAL))

    @property
    def _triangulated(self) -> bool:
        return isinstance(self.study.domain, Triangulation)

    def _adjoint(self, optimum: Optimum) -> Adjoint:
        model = self.study.fit.approximate_model
        return adjoint(model, propagate(model, self.solution.problem, optimum.values))

    @cached_property
    def _best_adjoint(self) -> Adjoint:
        return self._adjoint(self._best)

    @cached_property
    def _constant_adjoint(self) -> Adjoint:
        return self._adjoint(self.solution.constant)

    def _reach(self, found: Adjoint) -> float:
        """Half the width of the 95% interval of a protocol's yield, by linear error propagation."""
        return 1.96 * math.sqrt(sum(self.study.sampled_fit.variances(found)))

    @cached_property
    def _constant_reach(self) -> float:
        return self._reach(self._constant_adjoint)

    @cached_property
    def _tested(self) -> Comparison:
        """All runs near the best protocol, against what was forecast for them."""
        return self.region.held_out(self.region.near(self._best.values))

    @cached_property
    def _restarts(self) -> Restarts:
        lags = math.ceil(self.lengths.restart_lags)
        return Restarts(self.study.sampled_fit, self._best_adjoint, self.restartable, lags)

    @cached_property
    def _cells(self) -> list[Floats]:
        return cells_beyond(
            self.study,
            self.solution,
            self._best_adjoint,
            self._constant_adjoint,
            self.sampling.min_gain,
        )

    @property
    def _presses_on_the_edge(self) -> bool:
        study = self.study
        if self._triangulated:
            return bool(self._cells)
        if not study.domain.contains(actual_values(study, self.solution, self._best)).all():
            return True
        near = study.domain.edge_distance(self._best.values) < study.lattice.margin
        step = study.lattice.cell * study.domain.slopes(self._best.values)
        return bool((abs(self._best_adjoint.gradient) * step)[near].sum() > self.sampling.min_gain)

    @cached_property
    def _rivals(self) -> list[Optimum]:
        """The other optima that have not been tried, best first."""
        others = [*self.solution.optima[1:], *self.solution.beyond]
        return self._untried(sorted(others, key=lambda each: -each.objective))

    def _untried(self, optima: Sequence[Optimum]) -> list[Optimum]:
        """The `optima` that are far from the best one, from earlier ones and from all tried."""
        region = self.region
        untried = list[Optimum]()
        for optimum in optima:
            taken = [self._best, *untried]
            if not region.near(optimum.values) and not any(
                region.is_near(optimum.values, other.values) for other in taken
            ):
                untried.append(optimum)
        return untried

    @property
    def _untested(self) -> int:
        """How many more whole runs must test the best protocol, and at least one."""
        return max(1, min(self._trial_size - self._tested.replicas, self._trial_size // 2))

    def _latest(self, back: int) -> list[FinishedTrial]:
        """The tests near the best protocol from one round; `back` is 1 for the latest with any."""
        trials = self.region.near(self._best.values)
        rounds = sorted({each.round for each in trials})[::-1][back - 1 : back]
        return [each for each in trials if each.round in rounds]

    def _promises_more(self, rival: Optimum) -> bool:
        return rival.objective > self._best.objective + self.sampling.precision / 2

    def _worth_running(self, room: Room, last: bool) -> list[Optimum]:
        rounds = len({each.round for each in self.region.trials})
        early = room.spent < _OPEN_SHARE * (room.spent + room.left)
        if math.isinf(room.left):
            early = rounds < _OPEN_ROUNDS
        if early and not last:
            floor = self._best.objective - abs(self._best.final_yield) / 2
            fair = [rival for rival in self._rivals if rival.objective > floor]
            return self._untried([*self.solution.for_the_wanted, *fair])[:_RIVALS]
        return [rival for rival in self._rivals if self._promises_more(rival)][:1]

    def _size(self, doubts: Mapping[str, str], room: Room) -> int:
        growth = _GROWTH if "imprecise" in doubts else _GROWTH_ONCE_PRECISE
        size = growth * room.spent
        if doubts.keys() == {"untried"}:
            size = max(size, 1.5 * self._trial_size * self.region.step)
        if math.isfinite(room.left):
            even = room.left / room.rounds
            size = min(size, max(_OF_THE_BUDGET * (room.spent + room.left), even))
        size = max(size, _FEWEST_RUNS, 3 * sum(map(len, self._cells)))
        # What would be left over is too little for a round of its own.
        return int(room.left if 1 <= room.left < 1.5 * size else size)
