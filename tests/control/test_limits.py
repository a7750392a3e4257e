import numpy as np
import pytest
import toys
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from distopt import InputError
from distopt.control.ascent import Method, ascend
from distopt.control.limits import Constraints, Limits
from distopt.control.problem import Evaluation, local_map
from distopt.control.steps import reduce_to_steps


def limits_around(protocol, rng, pinned_share=0.15):
    """Random limits that `protocol` obeys, some of them tightly."""
    pinned = np.where(rng.random(protocol.shape) < pinned_share, protocol, np.nan)
    steps = np.diff(protocol, axis=0)
    rates = [
        (sign * steps).max(axis=0).clip(0) + rng.choice([0, 0.05, np.inf], protocol.shape[1])
        for sign in (1, -1)
    ]
    return Limits(pinned, *(np.tile(rate, (len(steps), 1)) for rate in rates))


def assert_obeys(values, limits, domain):
    fixed, steps = ~np.isnan(limits.pinned), np.diff(values, axis=0)
    assert (values[fixed] == limits.pinned[fixed]).all()
    assert (steps <= limits.rise + 1e-15).all() and (-steps <= limits.fall + 1e-15).all()
    assert (values >= domain.lower).all() and (values <= domain.upper).all()
    assert np.allclose(domain.project(values), values, atol=1e-11, rtol=0)


def walk(rng, count, domain):
    steps = rng.normal(0, 0.1, (count, len(domain.names)))
    return domain.project(rng.random(len(domain.names)) + np.cumsum(steps, axis=0))


@given(st.integers(0, 9999))
def test_the_projection_is_the_nearest_allowed_protocol(seed):
    rng, domain = np.random.default_rng(seed), toys.box(1)
    allowed, wanted = walk(rng, 12, domain), rng.uniform(-0.5, 1.5, (12, 1))
    limits = limits_around(allowed, rng)
    projected = Constraints(limits, domain, np.arange(12)).project(wanted)
    assert_obeys(projected, limits, domain)
    best = minimize(
        lambda x: ((x - wanted[:, 0]) ** 2).sum(),
        allowed[:, 0],
        method="SLSQP",
        bounds=[(0, 1) if np.isnan(p) else (p, p) for p in limits.pinned[:, 0]],
        constraints=LinearConstraint(
            np.diff(np.eye(12), axis=0),
            -limits.fall[:, 0].clip(0, 9) - 1e-12,
            limits.rise[:, 0].clip(0, 9),
        ),
        tol=1e-12,
    )
    assert np.allclose(projected[:, 0], best.x, atol=1e-4)


@given(st.integers(0, 9999), st.sampled_from(["lbfgs", "imex"]), st.booleans())
def test_an_optimum_obeys_its_limits_exactly(seed, method, convex):
    rng, domain = np.random.default_rng(seed), toys.box(2) if convex else toys.l_shape()
    guess = walk(rng, 8, domain)
    problem = toys.problem(domain=domain, limits=limits_around(guess, rng), smoothing=1e-3)
    optimum = ascend(toys.trap(), problem, guess, Method(method, max_iterations=6))
    assert_obeys(optimum.values, problem.limits, domain)
    assert optimum.objective >= Evaluation(toys.trap(), problem, guess).value - 1e-12


@settings(max_examples=6)
@given(st.integers(0, 9999))
def test_a_few_steps_obey_the_limits_too(seed):
    rng, domain = np.random.default_rng(seed), toys.l_shape()
    guess = np.linspace(*rng.uniform(0, 0.5, (2, 2)), 8)
    limits = limits_around(guess, rng, pinned_share=0)
    limits.pinned[0, 0], limits.pinned[-1] = guess[0, 0], guess[-1]
    problem = toys.problem(domain=domain, limits=limits)
    method = Method(max_iterations=5)
    steps = reduce_to_steps(local_map(toys.trap()), problem, guess, 2, True, method)
    assert_obeys(steps.values, limits, domain)


def test_limits_that_contradict_fixed_values_are_explained():
    pinned = np.array([[0], [np.nan], [1]])
    slow = np.full((2, 1), 0.2)
    with pytest.raises(InputError, match=r"x is fixed at 0 .* max_rise .* at least 0\.25"):
        Constraints(Limits(pinned, slow, slow), toys.box(1), np.array([0, 2, 4]))
    with pytest.raises(InputError, match=r"covers only 0 to 0\.5"):
        Constraints(Limits(pinned, slow, slow), toys.box(1, 0, 0.5), np.arange(3))
