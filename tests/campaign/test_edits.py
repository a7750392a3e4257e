"""A result belongs to its physics and its question, whatever is edited between two commands."""

import json
import os
import re

import numpy as np
import pytest

import distopt
from distopt import InputError
from distopt.store.run import RunStore

SYSTEM = """
from pathlib import Path
import numpy as np, distopt

class Fork(distopt.System):
    parameters, batch_size = ("x",), 10_000
    targets = {"product": lambda label: label == "a"}

    def initial(self, count, rng):
        return np.zeros(count, int)

    def advance(self, states, segment):
        rng, rate = segment.stream.generator(), 0.5
        for (x,) in segment.schedule:
            moves = (states == 0) & (rng.random(len(states)) < rate)
            states = np.where(moves, 1 + (rng.random(len(states)) > 0.1 + 0.8 * x), states)
            yield states

    def label(self, states):
        return [("free", "a", "b")[state] for state in states.tolist()]
"""
ACCEPT = {"resources.accept_edits": True}


@pytest.fixture
def fork(tmp_path):
    """Writes the system with some replacements, and gives its config."""

    def write(*replacements):
        text = SYSTEM
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "fork.py").write_text(text)
        return {
            "folder": tmp_path,
            "system": {"name": "fork.py:Fork"},
            "parameters": {"x": {"bounds": [0, 1], "spacing": 0.5}},
            "goal": {"target": "product", "duration": 3},
            "model": {"lag": 1, "resamples": 4},
            "sampling": {"frame_time": 1, "trajectories": 400},
            "optimizer": {"starts": 1},
            "budget": {"rounds": 1},
            "verification": {"replicas": 4000},
            "resources": {"ray": False},
            "report": False,
        }

    return write


def slower(rate):
    return "generator(), 0.5", f"generator(), {rate}"


def exact(result, rate=0.5):
    x = result.protocol.values[:, 0]
    return float(rate * (1 - rate) ** np.arange(len(x)) @ (0.1 + 0.8 * x))


def test_no_verb_simulates_edited_physics_for_a_run(fork, tmp_path):
    result = distopt.run(fork(), run := tmp_path / "run")
    config = fork(slower(0.1))
    for verb in (
        lambda: distopt.run(config, run),
        lambda: distopt.verify(run, result.protocol),
        lambda: distopt.feedback(run),
        lambda: distopt.import_data(run, tmp_path / "copy", lag=1),
    ):
        with pytest.raises(InputError, match=r"has changed since: Fork\.advance"):
            verb()
    assert distopt.optimize(run).identity == result.identity  # what it has stays open to questions
    verified = distopt.verify(config, result.protocol)
    assert verified.value == pytest.approx(exact(result, 0.1), abs=0.025)


def test_a_run_that_was_imported_brings_its_physics_along(fork, tmp_path):
    distopt.run(fork(), tmp_path / "run")
    distopt.import_data(tmp_path / "run", copy := tmp_path / "copy", lag=1)
    fork(slower(0.1))
    with pytest.raises(InputError, match=r"Fork\.advance"):
        distopt.run(copy, copy)


def test_an_edit_is_accepted_once_and_recorded_and_verified_anew(fork, tmp_path):
    first = distopt.run(fork(), run := tmp_path / "run")
    fork(slower(0.1))
    second = distopt.run(run, run, overrides=ACCEPT)
    assert second.verified.value == pytest.approx(exact(second, 0.1), abs=0.025)
    assert second.identity.physics != first.identity.physics
    stored = json.loads((run / "result.json").read_text())
    assert stored["edits"] == [{"rounds": 1, "changed": ["Fork.advance"]}]
    assert any("accepted edit of Fork.advance" in warning for warning in second.warnings)
    assert json.loads((run / "results/001/result.json").read_text())["edits"] == []
    assert distopt.explain(run).verified.final_yield == second.verified.value
    assert distopt.run(run, run).to_dict() == second.to_dict()
    standing = fork(slower(0.2)) | {"resources": {"ray": False, "accept_edits": True}}
    for config in (run, standing):
        with pytest.raises(InputError, match="other physics"):
            distopt.run(config, run)
    assert len(distopt.run(run, run, overrides=ACCEPT).edits) == 2


def test_a_file_that_a_sampler_reads_is_part_of_the_physics_and_one_that_it_writes_is_not(
    fork, tmp_path
):
    """The name of the first is computed, so only the sampler can tell that it is read."""

    def write_rate(rate):
        (tmp_path / "rate-1.txt").write_text(str(rate))
        os.utime(tmp_path / "rate-1.txt", (0, 0))

    reading = 'float(Path(__file__).with_name(f"rate-{len(self.parameters)}.txt").read_text())'
    logging = '\n        print(rate, file=Path(__file__).with_name("log.txt").open("a"))'
    config, run = fork(slower(reading + logging)), tmp_path / "run"
    write_rate(0.5)
    (tmp_path / "log.txt").write_text("of an earlier run")
    first = distopt.run(config, run)
    assert distopt.run(config, run).to_dict() == first.to_dict()
    write_rate(0.1)
    with pytest.raises(InputError, match=r"changed since: the file rate-1\.txt\. "):
        distopt.run(config, run)
    write_rate(0.5)

    def edit(stage, done, total):
        if stage == "Verifying":
            write_rate(0.1)

    before, more = RunStore(run / "store.zarr").segments.index.keys(), {"verification.replicas": 9}
    with pytest.raises(InputError, match=r"the file rate-1\.txt"):
        distopt.run(config, run, overrides=more, progress=edit)
    assert RunStore(run / "store.zarr").segments.index.keys() == before


def test_a_cache_does_not_hide_a_file_whose_name_is_computed(fork, tmp_path):
    (tmp_path / "rate-1.txt").write_text("0.5")
    os.utime(tmp_path / "rate-1.txt", (0, 0))
    table = "import functools\n@functools.cache\ndef rate_of(n):\n"
    table += "    return float(np.loadtxt(Path(__file__).parent / f'rate-{n}.txt'))\nrate_of(1)\n"
    config = fork(("class Fork", f"{table}class Fork"), ("(), 0.5", "(), rate_of(1)"))
    distopt.run(config, tmp_path / "run")
    (tmp_path / "rate-1.txt").write_text("0.05")
    with pytest.raises(InputError, match=r"the file rate-1\.txt"):
        distopt.run(config, tmp_path / "run")


def test_a_clock_beside_rare_jumps_is_not_taken_for_a_system_without_noise(fork, tmp_path):
    config = fork(
        ("(), 0.5", "(), 0.02\n        states, time = states.T"),
        ("zeros(count, int)", "zeros((count, 2))"),
        ("yield states", "time = time + 0.1\n            yield np.c_[states, time]"),
        ("in states.tolist()", "in states[:, 0].astype(int)"),
    )
    assert distopt.run(config, tmp_path / "run").verified.value == pytest.approx(0.053, abs=0.015)


def test_what_a_system_does_to_itself_while_it_runs_is_no_edit(fork, tmp_path):
    cell = {"__name__": "__main__", "CALLS": []}
    noting = "0.5\n        CALLS.append(1)\n        self.last = segment.frame_time"
    exec(SYSTEM.replace(*slower(noting)), cell)
    config = fork() | {"system": cell["Fork"]()}
    first = distopt.run(config, tmp_path / "run")
    assert cell["CALLS"] and distopt.run(config, tmp_path / "run").to_dict() == first.to_dict()


def test_an_old_answer_is_never_given_for_an_edited_target(fork, tmp_path):
    first = distopt.run(fork(), run := tmp_path / "run")
    page = distopt.write_report(run).read_text()
    config = fork(('label == "a"', 'label == "b"'))
    assert distopt.write_report(run).read_text() == page
    explained = distopt.explain(run)
    assert explained.final_yield == pytest.approx(0.9 * 0.875, abs=0.05)
    assert explained.protocol.values.max() < 0.2 < 0.8 < first.protocol.values.min()
    second = distopt.run(config, run)
    assert second.verified.value == pytest.approx(0.875 - exact(second), abs=0.025)
    assert second.identity.physics == first.identity.physics
    with pytest.raises(InputError, match="have been edited since"):
        distopt.write_report(run / "results/001")


def test_a_verification_is_not_kept_for_a_start_that_now_means_other_states(fork, tmp_path):
    def config(start):
        own = '"a"}', f'"a", "begin": lambda label: label == "{start}"}}'
        return fork(own)

    distopt.run(config("free"), run := tmp_path / "run", overrides={"verification.replicas": 0})
    from_saved = {"goal.start": "begin", "verification.replicas": 100}
    assert distopt.run(config("free"), run, overrides=from_saved).verified.curve[0] == 0
    assert distopt.run(config("a"), run, overrides=from_saved).verified.curve[0] == 1


def test_an_edit_of_a_term_or_of_a_given_model_is_another_question(tmp_path):
    code = (
        "import distopt, toys\n"
        "model = toys.trap(dimension=1, unit=1.0)\n"
        "def term(path):\n"
        "    return distopt.Score(-0.0 * path.values.sum(), by_parameter=-0.0 + 0 * path.values)\n"
    )
    config = {
        "folder": tmp_path,
        "model": {"name": "given.py:model", "lag": 1},
        "parameters": {"x": {"bounds": [0, 1]}},
        "goal": {"target": "goal", "duration": 4},
        "optimizer": {"terms": "given.py:term", "starts": 1},
        "resources": {"ray": False},
        "report": False,
    }
    (tmp_path / "given.py").write_text(code)
    first = distopt.optimize(config, out := tmp_path / "out")
    (tmp_path / "given.py").write_text(code.replace("-0.0", "-9.0"))
    assert distopt.explain(out).protocol.values.max() == 0 < first.protocol.values.max()
    (tmp_path / "given.py").write_text(re.sub("unit=1.0", "unit=2.0", code))
    with pytest.raises(InputError, match="have been edited since"):
        distopt.write_report(out)
