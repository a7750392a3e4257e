"""The folder of `optimize` stands for its question, and only ever on its own run."""

import shutil

import pytest
import toys

import distopt

SMALL = {"resources.ray": False, "verification.replicas": 0, "budget.rounds": 1}
SMALL |= {"model.resamples": 4, "optimizer.starts": 2}


def answered(tmp_path, changes=None):
    distopt.run(toys.campaign(), tmp_path / "run", overrides=SMALL | (changes or {}))
    return distopt.optimize(tmp_path / "run", tmp_path / "answer", duration=4)


@pytest.mark.parametrize("other", [{"seed": 5}, {"system.unit": 2.0}, {"sampling.trajectories": 9}])
def test_another_run_in_the_same_place_is_refused(tmp_path, other):
    answered(tmp_path)
    shutil.rmtree(tmp_path / "run")
    with pytest.raises(distopt.InputError, match="no longer there"):
        distopt.write_report(tmp_path / "answer")
    distopt.run(toys.campaign(), tmp_path / "run", overrides=SMALL | other)
    for command in (distopt.write_report, distopt.explain, distopt.optimize):
        with pytest.raises(distopt.InputError, match=r"other data|other physics"):
            command(tmp_path / "answer")


def test_a_run_that_has_gone_on_still_explains_the_result_and_says_so(tmp_path):
    result = answered(tmp_path)
    assert not any("gone on" in each for each in distopt.explain(tmp_path / "answer").warnings)
    distopt.run(toys.campaign(), tmp_path / "run", overrides=SMALL | {"budget.rounds": 2})
    explanation = distopt.explain(tmp_path / "answer")
    assert explanation.final_yield == pytest.approx(result.predicted.value)
    assert any("gone on" in each for each in explanation.warnings)
    again = distopt.optimize(tmp_path / "answer")
    assert (again.rounds, again.duration) == (2, 4)


def test_a_question_with_a_parameter_that_has_been_freed_names_the_run(tmp_path):
    answered(tmp_path, {"parameters.y": {"value": 0.5}})
    distopt.run(toys.campaign(), tmp_path / "run", overrides=SMALL | {"budget.rounds": 2})
    with pytest.raises(distopt.InputError, match="no longer suits its run"):
        distopt.optimize(tmp_path / "answer")
    assert distopt.write_report(tmp_path / "answer").exists()
