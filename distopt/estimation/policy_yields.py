"""A feedback policy's predicted yield, and how wrong that may be."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.control.feedback import PolicySearch
from distopt.control.objective import Path
from distopt.control.sensitivity import Adjoint
from distopt.control.steering import Steering
from distopt.data.yields import Yield
from distopt.estimation.fit import Fit
from distopt.estimation.intervals import Bootstrap, Resample, band
from distopt.estimation.posterior import Variances
from distopt.estimation.sampled_fit import SampledFit
from distopt.interpolation.cache import CacheMap, GridCache


@dataclass(frozen=True)
class SteeredPath:
    """What a fit predicts under a policy, which is the `choice` of a `search` for each state."""

    fit: Fit
    search: PolicySearch
    choice: Integers

    @cached_property
    def steering(self) -> Steering:
        """The equations without losses for states that were hardly seen."""
        steering = self.search.steering
        return replace(steering, problem=replace(steering.problem, ignorance=None))

    @cached_property
    def flows(self) -> Floats:
        """The probability by time, state and course."""
        return np.array([*self.steering.flows(self.choice)])

    @cached_property
    def values(self) -> Floats:
        """The expected final yield by time, state and course."""
        return self.steering.values(self.choice)

    @cached_property
    def path(self) -> Path:
        """The populations over time, with the parameters of the likeliest course."""
        steering = self.steering
        likeliest = self.flows[:-1].sum(axis=1).argmax(axis=1)
        values = steering.courses[likeliest, np.arange(len(likeliest))]
        return steering.problem.path(steering.model, values, self.flows.sum(axis=2))

    @cached_property
    def variances(self) -> Variances:
        """The parts of the final yield's variance that can be had without refits."""
        fit = self.fit
        if not isinstance(fit, SampledFit):
            return Variances(0, 0)
        # To first order, each course's flows act as those of a protocol. Nothing flows in the
        # interval that joins one course to the next.
        flows = self.flows.transpose(2, 0, 1).copy()
        flows[:, -1] = 0
        flows[-1, -1] = self.path.probabilities[-1]
        courses = self.steering.courses
        points = np.concatenate([courses, courses[:, -1:]], axis=1).reshape(-1, courses.shape[2])
        joined = self.steering.problem.path(fit.model, points[:-1], np.vstack([*flows]))
        values = np.vstack([*self.values.transpose(2, 0, 1)])
        adjoint = _OfCourses(fit.model, joined, values, 0 * joined.values)
        return fit.settings.estimator.policy_variances(fit, adjoint)

    def predicted(self, run: CacheMap) -> Yield:
        """The yield with its interval. `run` maps a function over copies of the model."""
        path = self.path
        resamples = []
        if bootstrap := self.fit.bootstrap():
            bare = replace(self.search, steering=replace(self.search.steering, model=None))  # type: ignore[arg-type]
            resample = partial(_resample, bootstrap, bare, self.choice, path.probabilities)
            resamples = run(resample, range(bootstrap.resamples))
        unfounded = (path.yields - self.search.steering.yields(self.choice)).clip(0)
        ends = band(path, resamples, self.variances, unfounded)
        return Yield.of(path.times, path.yields.clip(0, 1), ends, self.fit.warnings(path))


class _OfCourses(Adjoint):
    """The adjoint of a policy's courses, one after the other."""

    def exposed(self, chances: Floats) -> Floats:
        return self.path.probabilities[:-1]


def _resample(
    bootstrap: Bootstrap,
    search: PolicySearch,
    choice: Integers,
    populations: Floats,
    served: GridCache,
    number: int,
) -> Resample:
    """The policy's yields in one refit, and by how much choosing again there overrates them."""
    served.release()
    refit, own_start = bootstrap.refit(served.exact, None, number)
    cautious = replace(search.steering, model=refit)
    again = replace(search, steering=cautious).improved(populations).chosen[:, search.observed]
    plain = replace(cautious.problem, ignorance=None)
    there, here = (replace(cautious, model=each, problem=plain) for each in (refit, served.exact))
    curve = there.yields(choice)
    overrating = there.yields(again) - curve - (here.yields(again) - here.yields(choice))
    if bootstrap.estimated_start and not np.array_equal(own_start, plain.start):
        curve = replace(there, problem=replace(plain, start=own_start)).yields(choice)
    return Resample(curve, overrating[-1])
