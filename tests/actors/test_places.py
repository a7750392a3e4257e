from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from distopt.actors.machine import usable_cpus
from distopt.actors.places import Place, sampler_places


@given(st.integers(1, 64), st.integers(1, 8), st.integers(1, 9))
def test_samplers_claim_every_gpu_that_has_a_core_and_share_them_evenly(cores, gpus, per_gpu):
    places = sampler_places({"a": {"CPU": cores, "GPU": gpus}, "b": {"CPU": 9}}, per_gpu, None)
    assert len(places) == min(cores, gpus * per_gpu) and {place.node for place in places} == {"a"}
    assert min(cores, gpus) - 0.01 < sum(place.gpus for place in places) < min(cores, gpus) + 1e-9
    sharing = {round(1 / place.gpus) for place in places}
    assert max(sharing) <= per_gpu and max(sharing) - min(sharing) <= 1


def test_a_given_number_of_samplers_is_spread_too_and_may_wait_for_nodes():
    nodes = {"a": {"CPU": 16, "GPU": 2}, "b": {"CPU": 16, "GPU": 2}}
    assert Counter(sampler_places(nodes, 4, 6)) == {Place("", 0.5): 4, Place("", 1): 2}
    assert sampler_places(nodes, 4, 20) == [Place("", 0.25)] * 20
    assert sampler_places({"head": {}}, 0, None) == [Place()]


@pytest.mark.parametrize(
    ("listing", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/user/job", {"user/cpu.max": "400000 100000", "user/job/cpu.max": "max 100000"}, 4),
        ("3:cpuset:/\n2:cpu:/a", {"cpu/a/cpu.cfs_quota_us": 50, "cpu/a/cpu.cfs_period_us": 100}, 1),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 64),
    ],
)
def test_a_control_groups_quota_limits_the_cores(listing, files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(64), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": listing}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cpus(tmp_path) == expected
