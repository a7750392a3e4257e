"""Another concentration for the reference box, whose true yields are simulated apart."""

import shutil

import numpy as np
import pytest
import reference_box
import toys

import distopt
from distopt.report.summaries import summary
from distopt.store.run import RunStore

SUBUNITS = 240


class Dilutable(reference_box.Box):
    """A replica ends with its concentration, in thousandths."""

    def initial(self, count, rng, concentration):
        rows = super().initial(count, rng)
        return np.pad(rows, [(0, 0), (0, 1)], constant_values=round(1000 * concentration))

    def advance(self, replicas, segment):
        box = reference_box.Box(self.subunits, concentration=replicas[0, -1] / 1000)
        for rows in box.advance(np.ascontiguousarray(replicas[:, :-1]), segment):
            yield np.hstack([rows, replicas[:, -1:]])

    def label(self, replicas):
        return super().label(replicas[:, :-1])


def true_yield(protocol, concentration):
    box = reference_box.Box(SUBUNITS, concentration=concentration)
    return box.yields(protocol.values, 300).mean()


def settings(boxes):
    config = reference_box.config(boxes) | {"system": Dilutable(SUBUNITS), "report": False}
    config["model"] |= {"lag": 1, "resamples": 4}
    return config | {"resources": {"ray": False}, "optimizer": {"starts": 2, "finalists": 1}}


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    run = tmp_path_factory.mktemp("box")
    return run, distopt.run(settings(40), run, overrides={"budget.rounds": 3})


@pytest.mark.slow
def test_a_third_is_predicted_without_simulation_and_gets_a_better_protocol(sampled):
    run, original = sampled
    result = distopt.optimize(run, overrides={"goal.concentration": 1 / 3})
    true = true_yield(result.protocol, 1 / 3)
    assert result.predicted.value == pytest.approx(true, abs=0.05)
    assert "at 0.333 times the concentration" in summary(result)[0]
    assert true > true_yield(original.protocol, 1 / 3)


@pytest.mark.slow
def test_a_higher_one_is_refused_until_a_campaign_has_sampled_it(sampled, tmp_path):
    run = shutil.copytree(sampled[0], tmp_path / "run")
    with pytest.raises(distopt.DistoptError, match="Simulate at that concentration"):
        distopt.optimize(run, overrides={"goal.concentration": 3})
    more = {"goal.concentration": 3, "budget.rounds": 5, "verification.replicas": 24}
    result = distopt.run(settings(80), run, overrides=more)
    true = true_yield(result.protocol, 3)
    assert result.verified.low < true < result.verified.high
    assert result.predicted.value == pytest.approx(true, abs=0.05)
    # The boxes of both concentrations make one model.
    mixed = distopt.predict(run, sampled[1].protocol, overrides={"goal.concentration": None})
    assert mixed.value == pytest.approx(true_yield(sampled[1].protocol, 1), abs=0.05)
    distopt.import_data(run, tmp_path / "copy", lag=1, overrides={"system": Dilutable(SUBUNITS)})
    (imported,) = RunStore(tmp_path / "copy/store.zarr").plans()
    assert {request.concentration for request in imported.requests} == {1, 3}


@pytest.mark.slow
def test_a_box_takes_a_design_parameter_and_weights(tmp_path):
    config = settings(24) | {"system": reference_box.Box(SUBUNITS, agitated=True)}
    config["parameters"] |= {"h": {"bounds": [0, 1], "constant": True}}
    asked = {"goal.target": {"12": 1, "1": -0.5}, "budget.rounds": 2, "sampling": {}}
    result = distopt.run(config, tmp_path, overrides=asked | {"model.lag": 2})
    assert set(result.protocol.values[:, 1]) == {result.design["h"].value}
    for found in (result.predicted, result.verified):
        assert found.value == pytest.approx(found.parts["12"] - 0.5 * found.parts["1"])
    assert result.predicted.value == pytest.approx(result.verified.value, abs=0.1)


def test_what_has_no_other_concentration_is_refused(tmp_path):
    half = {"goal.concentration": 0.5, "resources.ray": False}
    with pytest.raises(distopt.InputError, match="for a box of many clusters"):
        distopt.optimize(toys.known(1), overrides=half)
    with pytest.raises(distopt.InputError, match="an argument `concentration`"):
        distopt.run(reference_box.config(), tmp_path, overrides=half)
