"""Works out why a protocol gives its yield, from a study's model and its run's verifications."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distopt.analysis.fluxes import ReactiveFlux, counted_flux, predicted_flux
from distopt.analysis.passages import implied_timescales, passage_times
from distopt.analysis.pathways import entry_state, main_routes
from distopt.arrays import Floats, tidy_time
from distopt.config import build
from distopt.control.equations import steps_of
from distopt.control.objective import Path
from distopt.control.problem import Problem, propagate
from distopt.control.sensitivity import adjoint
from distopt.data.explanations import Explanation, Kinetics, Losses, Mechanism, Pathway, Trap
from distopt.errors import InputError, suggest
from distopt.markov.labels import UNASSIGNED, Label
from distopt.markov.trajectories import Trajectories
from distopt.study.study import Study
from distopt.study.verified_runs import verifying_runs

_PATHWAYS = 10
_TIMED_TRAPS = 8
_TIMESCALES = 5
_USUAL_ERROR = 0.1  # of the bounds
_NO_STATE = "unassigned"


@dataclass(frozen=True)
class Explainer:
    """Works out the pathways, traps and sensitivities of the protocol with these `values`.

    They are the values that are set, before any error of the apparatus. Each part is worked out
    when first asked for.
    """

    study: Study
    problem: Problem
    values: Floats

    @cached_property
    def path(self) -> Path:
        return propagate(self.study.fit.approximate_model, self.problem, self.values)

    @cached_property
    def predicted(self) -> ReactiveFlux:
        return predicted_flux(self.study.fit.approximate_model, self.path)

    @cached_property
    def runs(self) -> list[Trajectories]:
        """The trajectories that verified the protocol, with one frame in each lag."""
        return verifying_runs(self.study, self.values)

    @cached_property
    def counted(self) -> ReactiveFlux | None:
        """The reactive flux as counted in the protocol's verification, or None if there is none.

        Its states are the model's, and then those that only the verification has seen.
        """
        study = self.study
        if not (self.runs and study.states):
            return None
        index = {state: i for i, state in enumerate(study.model.states)}
        target = [*self.problem.target]
        seen = {*study.labels, *(label for run in self.runs for label in run.states)}
        inside = study.states.matching(study.config.goal.target, seen)

        def code(state: Label, label: Label | None) -> int:
            if state not in index:
                index[state] = len(index)
                target.append(label in inside)
            return index[state]

        parts = []
        for run in self.runs:
            frames, pairs = study.sampled_fit.dataset.followed(run, study.states)
            codes = np.array([*(code(*pair) for pair in pairs), UNASSIGNED])[frames]
            # An unassigned frame stays where it was, except at the end, where it is no yield.
            times = np.maximum.accumulate(np.arange(codes.shape[1]) * (codes >= 0), axis=1)
            times[:, -1] = codes.shape[1] - 1
            parts.append(np.take_along_axis(codes, times, axis=1))
        if ((frames := np.vstack(parts)) == UNASSIGNED).any():
            frames[frames == UNASSIGNED] = code(_NO_STATE, None)
        return counted_flux(frames, [*index], np.array(target), study.model.lag)

    def losses(self, errors: Mapping[str, float] = {}) -> dict[str, Losses]:
        """The yield lost if a parameter is wrong in one interval, by parameter and interval.

        The size of the error is that in `errors`, or else the parameter's `offset` setting or a
        tenth of its bounds.
        """
        study = self.study
        model = self.study.fit.approximate_model
        path = self.path
        controls = study.config.controls
        domain = study.domain
        found = {}
        for name, error in errors.items():
            if name not in controls:
                raise InputError(f"--error names {name!r}, no parameter. {suggest(name, controls)}")
            if not 0 < error < np.inf:
                raise InputError(f"The error of {name} is {error:g}. Give a positive size.")
        # In a box this is more than the committor, since a subunit also helps or hinders others.
        worth = adjoint(model, path).values
        expected = (path.probabilities * worth).sum(axis=1)[1:]
        for unit, (name, parameter) in zip(np.eye(len(controls)), controls.items(), strict=True):
            size = errors.get(name, parameter.offset)
            usual = _USUAL_ERROR * parameter.extent
            sides = []
            for sign in (-1, 1):
                wrong = (
                    path.values + sign * size * unit
                    if size
                    else domain.moved(path.values, sign * usual * unit)
                )
                steps = zip(
                    steps_of(model, domain.project(wrong)),
                    path.probabilities,
                    worth[1:],
                    strict=False,
                )
                sides.append(
                    expected - [step.forward(before) @ later for step, before, later in steps]
                )
            is_factor = bool(parameter.log and not size)
            found[name] = Losses(size or parameter.physical(usual), sides[0], sides[1], is_factor)
        return found

    def kinetics(self) -> Kinetics:
        """Implied timescales and mean first-passage times to the target, at the final parameters.

        For a box, the rates are those at the populations that the protocol ends with.
        """
        model = self.study.model
        path = self.path
        (step,) = steps_of(model, path.values[-1:])
        matrix = step.transitions(path.probabilities[-1].copy())
        start = path.probabilities[0]
        times = model.lag * passage_times(matrix, path.target)
        slowest = model.lag * implied_timescales(matrix, _TIMESCALES)
        return Kinetics(slowest, times, float(start[start > 0] @ times[start > 0]))

    def explanation(self, errors: Mapping[str, float] = {}) -> Explanation:
        replicas = sum(len(run.frames) for run in self.runs)
        return Explanation(
            **vars(_mechanism(self.predicted, None)),
            protocol=build.protocol(self.study.config, self.values),
            losses=self.losses(errors),
            verified=_mechanism(self.counted, replicas) if self.counted else None,
        )


def _mechanism(course: ReactiveFlux, replicas: int | None) -> Mechanism:
    states = list(course.states)
    missing = course.missing
    order = np.argsort(-missing, kind="stable")[: np.count_nonzero(missing)]
    lost = course.times_lost(order[:_TIMED_TRAPS, None] == np.arange(len(states)))
    times = [*map(tidy_time, lost), *[None] * len(order)]
    traps = [
        Trap(states[i], float(missing[i]), time) for i, time in zip(order, times, strict=False)
    ]
    goal = int(course.target.argmax())
    pathways = []
    joined = np.where(course.target, goal, np.arange(len(states)))
    for route in main_routes(course, joined, goal, _PATHWAYS) if course.final_yield else ():
        *way, _ = route.groups
        last = (
            entry_state(course, way[-1])
            if way
            else int((course.populations[0] * course.target).argmax())
        )
        pathways.append(Pathway([states[i] for i in (*way, last)], route.share, route.times))
    arrays = course.times, course.populations, course.committors
    return Mechanism(states, *arrays, course.final_yield, traps, pathways, replicas)
