"""A protocol is verified once, although the search of a resumed run may end elsewhere."""

import shutil

import numpy as np
import pytest
import toys

import distopt
from distopt.store.run import RunStore
from distopt.study import solving

HERE = {"resources.ray": False, "report": False, "sampling.batch": 100, "budget.rounds": 1}
HERE["verification.replicas"] = 400
GIVEN = toys.known(1) | {"system": {"name": "toys:trap", "dimension": 1}}


def search_elsewhere(monkeypatch):
    """As rounding on another processor would, this moves every optimum a little."""

    def moved(search):
        def call(*arguments):
            optima = search(*arguments)
            for each in optima:
                each.values[:] += 1e-5 * np.sign(0.5 - each.values)
            return optima

        return call

    for name in ("search", "best_constants"):
        monkeypatch.setattr(solving, name, moved(getattr(solving, name)))


def verifications(run):
    return len(RunStore(run / "store.zarr").verifications())


def interrupt(stage, done, total):
    if stage == "Verifying" and done > total / 3:
        raise KeyboardInterrupt


@pytest.mark.parametrize("config", [toys.campaign(1), GIVEN], ids=["sampled", "given"])
def test_an_interrupted_verification_goes_on_with_the_same_protocol(config, tmp_path, monkeypatch):
    whole, run = distopt.run(config, tmp_path / "whole", overrides=HERE), tmp_path / "run"
    with pytest.raises(KeyboardInterrupt):
        distopt.run(config, run, overrides=HERE, progress=interrupt)
    search_elsewhere(monkeypatch)
    unfrozen = shutil.copytree(run, tmp_path / "unfrozen")
    (unfrozen / "store.zarr/frozen/zarr.json").write_text("damaged")
    assert distopt.run(config, unfrozen, overrides=HERE).to_dict() != whole.to_dict()
    for _ in ("interrupted", "finished"):
        assert distopt.run(config, run, overrides=HERE).to_dict() == whole.to_dict()
    assert verifications(run) == 2 < verifications(unfrozen)
    assert not (run / "results").exists()


def test_another_study_is_not_held_to_the_frozen_protocol(tmp_path):
    first = distopt.run(GIVEN, tmp_path, overrides=HERE)
    assert first.protocol.values.max() > 0.99
    second = distopt.run(GIVEN, tmp_path, overrides=HERE | {"parameters.x.bounds": [0, 0.99]})
    assert second.protocol.values.max() <= 0.99


def test_another_model_under_the_same_config_is_not_held_to_it(tmp_path):
    models = toys.trap(dimension=1), toys.trap(dimension=1, unit=0.99)
    for model in models:
        result = distopt.run(GIVEN, tmp_path, overrides=HERE | {"model.name": model})
        exact = toys.plain_yields(model, result.protocol.values)[-1]
        assert result.predicted.value == pytest.approx(exact, abs=1e-9)


def test_a_far_better_search_under_the_same_config_takes_its_place(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("distopt.study.choice._may_be_returned", lambda *_: False)
        patch.setattr(solving, "no_worse_than", lambda constant, *_: [constant])
        poor = distopt.run(GIVEN, tmp_path, overrides=HERE)
    assert distopt.run(GIVEN, tmp_path, overrides=HERE).verified.exceeds(poor.verified)
