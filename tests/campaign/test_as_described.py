"""Every simulation is the one that the user described, and sizes beyond reach are refused."""

import numpy as np
import pytest
import toys
from scipy.linalg import expm
from scipy.special import expit

import distopt
from distopt import InputError
from distopt.store.run import RunStore
from distopt.study.lattice import Lattice

HERE = {"resources.ray": False, "report": False}


def step(x, time):
    """Nucleation needs x above 0.7 and growth x below 0.3, so a mean of the two does neither."""
    rates = np.zeros((3, 3))
    rates[0, 1], rates[1, 0] = 0.6 * expit((x - 0.7) / 0.03), 0.3
    rates[1, 2] = 0.01 + 0.6 * expit((0.3 - x) / 0.03)
    return expm((rates - np.diag(rates.sum(axis=1))) * time)


class Switching(distopt.System):
    parameters, batch_size = ("x",), 10_000

    def initial(self, count, rng):
        return np.zeros(count, int)

    def advance(self, states, segment):
        rng = segment.stream.generator()
        for (x,) in segment.schedule:
            sums = step(x, segment.frame_time).cumsum(axis=1)[states, :-1]
            yield (states := (rng.random((len(states), 1)) > sums).sum(axis=1))

    def label(self, states):
        return states


def settings(system, **parameter):
    return {
        "system": system,
        "parameters": {"x": {"bounds": [0, 1], **parameter}},
        "goal": {"target": "2", "duration": 8},
        "model": {"lag": 1},
        "resources": {"ray": False},
    }


@pytest.mark.parametrize("response_time", [0.05, 0.5, 1])
@pytest.mark.parametrize("frame_time", [None, 1])
def test_a_verification_follows_a_response_within_each_lag(response_time, frame_time):
    values, shares, x = np.tile([1.0, 0.0], 5), np.eye(3)[0], 1.0
    for value in np.repeat(values, 400):
        half = 1 - np.exp(-0.5 / 400 / response_time)
        shares = shares @ step(x := x + half * (value - x), 1 / 400)
        x += half * (value - x)
    config = settings(Switching(), response_time=response_time)
    protocol, frames = (
        distopt.Protocol(("x",), 1, values[:, None]),
        {"sampling.frame_time": frame_time},
    )
    found = distopt.verify(config, protocol, replicas=10_000, overrides=frames)
    assert found.value == pytest.approx(shares[2], abs=0.015) and len(found.curve) == 11


@pytest.mark.parametrize(("dimension", "along"), [(2, "protocols"), (2, "nodes"), (5, "protocols")])
def test_no_trajectory_changes_faster_than_its_limits_allow(dimension, along, tmp_path):
    config = toys.campaign() | {"system": {"name": "toys:many", "dimension": dimension}}
    for name in toys.many_names(dimension)[2:]:
        config["parameters"][name] = {"bounds": [0, 1]}
    limits = {"x.max_rise": 0.05, "x.max_fall": 0.2, "y.max_rise": 0, "y.max_fall": 0}
    changes = HERE | {f"parameters.{key}": value for key, value in limits.items()}
    changes |= {"budget.rounds": 3, "sampling.along": along, "sampling.trajectories": 100}
    changes |= {"optimizer.starts": 1, "verification.replicas": 10}
    assert distopt.run(config, tmp_path, overrides=changes).rounds == 3
    store = RunStore(tmp_path / "store.zarr")
    requests = [r for plan in (*store.plans(), *store.verifications()) for r in plan.requests]
    x, y = np.vstack([np.diff(request.schedule, axis=0) for request in requests]).T[:2]
    assert x.min() >= -0.2 - 1e-9 and x.max() <= 0.05 + 1e-9 and abs(y).max() < 1e-9
    assert x.min() < -0.1 and all(request.starts is None for request in requests)


class Drifting(distopt.System):
    """Its only randomness is that of kT = x, and that of the start if that has a `spread`."""

    parameters = ("x",)

    def __init__(self, noise=0.0, spread=0.0, batch_size=1):
        self.noise, self.spread, self.batch_size = noise, spread, batch_size

    def initial(self, count, rng):
        return 0.3 + self.spread * rng.random(count)

    def advance(self, places, segment):
        rng = segment.stream.generator()
        for (x,) in segment.schedule:
            yield (places := places + 0.21 + self.noise * x * rng.normal(size=len(places)))

    def label(self, places):
        return places.astype(int)

    def load(self, source):
        return np.array([0.3]) if source == "saved" else None


COLD = distopt.Protocol(("x",), 1, np.zeros((8, 1)))


@pytest.mark.parametrize("batch_size", [1, 50])
def test_copies_of_one_trajectory_never_count_as_independent(batch_size, tmp_path):
    fixed, random = (settings(Drifting(0, spread, batch_size)) for spread in (0, 1))
    for verb in (
        lambda: distopt.verify(fixed, COLD, replicas=20),
        lambda: distopt.verify(random, COLD, replicas=20, start="saved"),
        lambda: distopt.run(fixed, tmp_path),
    ):
        with pytest.raises(InputError, match="has no noise, and some replicas have the same start"):
            verb()
    assert distopt.verify(random, COLD, replicas=200).value == pytest.approx(0.98, abs=0.03)


def test_a_system_whose_noise_ends_at_a_bound_may_be_simulated_there():
    assert distopt.verify(settings(Drifting(noise=1)), COLD, replicas=20, target="1").value == 1


def test_the_errors_of_a_fit_include_those_of_the_model(tmp_path):
    """The curve is nearly exact, so all of the error is the model's."""
    model, times, misses = toys.trap(dimension=1), np.arange(1, 13), []
    true = toys.plain_yields(model, np.full((12, 1), 0.75))[1:]
    for seed in range(16):
        rng = np.random.default_rng(seed)
        data = [({"x": x}, toys.walks(model, [[x]] * 12, 300, rng)) for x in (0.6, 0.7, 0.8, 0.9)]
        distopt.import_data(data, tmp_path / str(seed), lag=1, frame_time=1, target="goal")
        curve = {"time": times, "yield": true + rng.normal(0, 0.001, 12), "error": [0.001] * 12}
        found = distopt.fit(tmp_path / str(seed), curve, overrides=HERE)
        misses.append((found.parameters["x"] - 0.75) / found.standard_errors["x"])
        assert not any("misses the curve" in warning for warning in found.warnings)
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.5  # three standard errors


def test_the_estimate_counts_every_verification_that_an_offset_brings():
    config = settings(Switching(), offset=0.1) | {"verification": {"replicas": 100}}
    assert distopt.check(config, seconds=0.01).costs[-1].simulated_time == 9 * 100 * 8


def test_a_budget_of_nodes_binds_even_at_the_usual_number():
    config = toys.campaign() | {"system": {"name": "toys:many", "dimension": 5}}
    config["parameters"] = {name: {"bounds": [0, 1]} for name in toys.many_names(5)}
    for nodes, most in ((None, 2000), (200, 200), (201, 201)):
        assert Lattice.of(distopt.load_config(config, {"budget.nodes": nodes})).most_nodes == most


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters.x.bounds": [-1.7e308, 1.7e308]}, "too wide to compute with"),
        ({"sampling.trajectories": 10**8}, "sampling.trajectories asks for 4e\\+09 frames"),
        ({"verification.replicas": 10**8, "parameters.x.offset": 0.1}, "asks for 2.4e\\+09"),
        ({"verification.replicas": 10**7, "parameters.x.response_time": 0.1}, "asks for 4e\\+09"),
        ({"goal.duration": 10**5, "optimizer.starts": 10**4}, "10,000 optimizer.starts times"),
        ({"sampling.nodes": [{"at": {"x": [*np.linspace(0, 1, 30_000)]}}]}, "30,000 points"),
        ({"resources.interpolants": 10**8}, "less than or equal to 100000"),
    ],
)
def test_a_campaign_beyond_reach_is_refused_at_once(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        distopt.run(settings(Switching()), tmp_path / "run", overrides=changes)
    assert not (tmp_path / "run").exists()


def test_a_curve_or_a_protocol_beyond_reach_is_refused_at_once():
    with pytest.raises(InputError, match=r"over 100,000 times model\.lag"):
        distopt.fit(toys.known(1), {"time": [1, 2, 1e9], "yield": [0, 0.1, 0.2]})
    with pytest.raises(InputError, match="asks for 1e\\+12 frames"):
        distopt.verify(settings(Switching()), COLD, replicas=10**6, duration=10**6)
    size = 1000
    rates = np.eye(size, k=1)
    model = distopt.RateModel(range(size), ["x"], 1, lambda _: (rates, [0 * rates]), {0: 1})
    large = settings(None) | {"model": model}
    with pytest.raises(InputError, match="1,000,000 intervals times 1,000 states"):
        distopt.predict(large, COLD, duration=10**6)
