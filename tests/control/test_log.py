"""A parameter that matters by factors: x = 10^(4u − 4), where the toy model takes u."""

from dataclasses import replace

import numpy as np
import pytest
import toys

import distopt
from distopt.control.problem import Evaluation
from distopt.interpolation.domain import Domain

pytestmark = pytest.mark.usefixtures("cluster")
LOG = {"parameters.x.log": True}


def test_a_log_parameter_has_the_optimum_of_its_logarithm():
    smooth = {"optimizer.smoothing": 0.05}  # which leaves one optimum
    plain = distopt.optimize(toys.known(1), overrides=smooth)
    found = distopt.optimize(toys.by_decades(toys.known(1)), overrides=LOG | smooth)
    assert found.predicted.value == pytest.approx(plain.predicted.value, abs=1e-3)
    assert np.log10(found.protocol.values[:, 0]) / 4 + 1 == pytest.approx(
        plain.protocol.values[:, 0], abs=0.02
    )


def test_the_gradient_with_smoothing_by_the_logarithm_matches_differences():
    lower, upper, log = np.array([1e-4, 0]), np.ones(2), np.array([True, False])
    domain = Domain(("x", "y"), lower, upper, np.array([np.log(1e4), 1]), log=log)
    model, problem = toys.decades(), replace(toys.problem(), domain=domain, smoothing=0.01)
    point = np.random.default_rng(0).uniform(0.1, 0.9, (8, 2))
    values = domain.from_unit(point)
    measured = toys.differences(
        lambda u: Evaluation(model, problem, domain.from_unit(u)).value, point
    )
    gradient = Evaluation(model, problem, values).gradient * domain.slopes(values) * domain.scale
    assert gradient == pytest.approx(measured, abs=1e-6)


def test_a_rate_limit_stays_physical():
    config = toys.by_decades(toys.known())
    free = distopt.optimize(config, overrides=LOG)
    slow = distopt.optimize(config, overrides=LOG | {"parameters.x.max_fall": 0.01})
    assert np.diff(free.protocol.values[:, 0]).min() < -0.02
    assert np.diff(slow.protocol.values[:, 0]).min() == pytest.approx(-0.01, rel=1e-6)
    assert slow.constant.predicted.value < slow.predicted.value < free.predicted.value


def test_a_coarse_grid_costs_no_yield():
    config = toys.by_decades(toys.known(1))
    settings = {"parameters.x.log": False, "optimizer.smoothing": 0}
    exact, gridded = (
        distopt.optimize(config, overrides=settings | {"model.grid": grid}) for grid in (0, 0.25)
    )
    assert gridded.predicted.value >= 0.995 * exact.predicted.value
    assert gridded.predicted.value >= gridded.constant.predicted.value


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"bounds": [0, 1]}, "no logarithm"), ({"spacing": 0.5}, "it is a factor")],
)
def test_what_has_no_logarithm_is_refused(keys, message):
    config = toys.by_decades(toys.known(1))
    config["parameters"]["x"] |= keys | {"log": True}
    with pytest.raises(distopt.InputError, match=message):
        distopt.load_config(config)


def test_an_import_that_is_spaced_by_factors_gets_a_log_scale(tmp_path):
    model, rng = toys.decades(dimension=1), np.random.default_rng(0)
    points = np.geomspace(1e-4, 1, 9)
    data = [({"x": x}, toys.walks(model, np.full((8, 1), x), 3000, rng)) for x in points]
    made = distopt.import_data(data, tmp_path / "run", lag=1, frame_time=1, target="goal")
    assert any("log = true" in warning for warning in made.warnings)
    found = distopt.optimize(tmp_path / "run", overrides={"resources.ray": False})
    best = distopt.optimize(toys.known(1)).predicted.value
    assert toys.plain_yields(model, found.protocol.values)[-1] > best - 0.01


def test_a_campaign_turns_to_the_logarithm_and_stays_there(tmp_path):
    config = toys.by_decades(toys.known(1)) | {
        "system": {"name": "toys:decades", "dimension": 1},
        "model": {"lag": 1, "resamples": 4},
        "sampling": {"trajectories": 400},
        "resources": {"ray": False},
        "optimizer": {"starts": 2, "smoothing": 100},  # a constant, which lies between the bounds
    }
    result = distopt.run(config, tmp_path / "run")
    best = distopt.optimize(toys.known(1)).constant.predicted.value
    assert toys.plain_yields(toys.decades(dimension=1), result.protocol.values)[-1] > best - 0.02
    assert distopt.load_config(tmp_path / "run").parameters["x"].log
    assert distopt.run(config, tmp_path / "run").to_dict() == result.to_dict()
