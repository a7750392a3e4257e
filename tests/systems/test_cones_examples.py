"""The capsid runs in examples/cones, and the script that packs them."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import distopt
from distopt.api.sources import open_source
from distopt.config import build
from distopt.study.stored_results import stored_result

EXAMPLES = Path(distopt.__file__).parents[1] / "examples" / "cones"


def test_a_packed_run_goes_on_within_its_trajectories_and_from_its_snapshots(tmp_path):
    nodes = [{"at": {"E_HP": [1.4, 1.6], "E_HH": [1.4, 1.6]}, "start": "t4"}]
    nodes += [{"at": {"E_HP": 1.5, "E_HH": 1.5}, "start": "12,30,30", "round": 1}]
    config = {
        "system": {"name": "cones", "pentamers": 14, "hexamers": 34, "box": 62, "equilibration": 1},
        "parameters": {"E_HP": {"bounds": [1.4, 1.6]}, "E_HH": {"bounds": [1.4, 1.6]}},
        "goal": {"target": "capsid", "duration": 4, "start": "t4"},
        "model": {"lag": 1, "resamples": 4},
        "sampling": {"nodes": nodes, "trajectories": 2, "segment": 2, "max_edge": 2},
        "optimizer": {"starts": 1},
        "budget": {"rounds": 2},
        "verification": {"replicas": 2},
        "resources": {"ray": False},
        "report": False,
    }

    def stop(stage, done, total):
        if done > total / 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        distopt.run(config, tmp_path / "whole", progress=stop)
    runpy.run_path(EXAMPLES / "archive.py")["archive"](tmp_path / "whole", tmp_path / "run.zip", 3)
    shutil.unpack_archive(tmp_path / "run.zip", run := tmp_path / "packed")
    settings, store = open_source(run, None)
    saved = [row for _, _, segment in store.segments.copies() for row in segment.saved]
    assert [label[:3] for label in build.system(settings).label(np.array(saved))] == [
        (12, 30, 30)
    ] * 3

    halfway = [r.name for r in store.plans()[0].requests if len(store.segments.done(r)) == 1]

    def second_halves(folder):
        assert distopt.run(config, folder).verified.value == 1
        segments = open_source(folder, None)[1].segments
        return np.concatenate([segments.array(name, 1, "saved") for name in halfway])

    assert np.array_equal(second_halves(tmp_path / "whole"), second_halves(run))


def test_the_campaigns_results_are_those_of_its_archive_and_its_labels(tmp_path):
    shutil.unpack_archive(EXAMPLES / "campaign.zip", tmp_path)
    for name in ("result.json", "protocol.csv"):
        assert (tmp_path / name).read_text() == (EXAMPLES / name).read_text()
    result, _, store = stored_result(tmp_path, None)
    counted = set()
    for verification in store.history().verifications:
        ends = [
            label[:3]
            for run in (store.segments.trajectories(each) for each in verification.requests)
            for label in (run.states[k] for k in run.frames[:, -1])
        ]
        counted.add((len(ends), ends.count((12, 30, 30)) / len(ends)))
    assert {(v.replicas, v.value) for v in (result.verified, result.constant.verified)} <= counted

    steered = json.loads((EXAMPLES / "feedback/result.json").read_text())["verified"]
    assert (steered["replicas"], steered["yield"]) in counted
    (verification,) = (plan for plan in store.verifications() if plan.feedback)
    shipped = distopt.load_policy(EXAMPLES / "feedback")
    assert np.array_equal(shipped.chosen, verification.requests[0].policy.chosen)
    assert (EXAMPLES / "campaign.zip").stat().st_size < 5e6


def test_the_pilot_opens_and_can_be_imported(tmp_path):
    shutil.unpack_archive(EXAMPLES / "pilot.zip", run := tmp_path / "pilot")
    stored = json.loads((run / "result.json").read_text())
    explained = distopt.explain(run, overrides={"resources.ray": False}).verified
    assert (explained.replicas, explained.final_yield) == (16, stored["verified"]["yield"])
    distopt.import_data(run, tmp_path / "copy", lag=3125)
    assert len(distopt.local_models(tmp_path / "copy")) >= len(stored["nodes"])
