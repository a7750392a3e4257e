"""Every released store format must still open."""

import shutil
from pathlib import Path

import pytest

import distopt


def test_a_version_1_run_opens_whole_and_resumes(cluster, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "version-1.zip", tmp_path)
    status = distopt.status(tmp_path)
    assert (status.state, status.round, status.stop_reason) == ("finished", 1, "budget")
    predicted = distopt.predict(tmp_path, tmp_path / "protocol.csv")
    assert predicted.value == pytest.approx(status.predicted, abs=0.02)
    more = distopt.run(tmp_path / "config.toml", tmp_path, overrides={"budget.rounds": 3})
    assert more.rounds == 3 and more.sampled_time > status.sampled_time
    assert len(more.nodes) >= status.nodes
