"""A Ray cluster of several nodes on this machine. It needs a process without the tests' own Ray."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import toys

import distopt

MINE = """
import helper  # a neighbour, of which the workers have no copy either
import os, time, ray
from distopt.systems.markov import MarkovSystem

class Mine(MarkovSystem):
    def __init__(self):
        super().__init__(helper.trap())

    def advance(self, replicas, segment):
        helper.Path(os.environ["NOTES"], ray.get_runtime_context().get_node_id()).touch()
        return super().advance(replicas, segment)
"""

FAULTS = """
import json, os, shutil, signal, sys, time
from pathlib import Path
import ray, toys, distopt
from ray.cluster_utils import Cluster
from distopt.actors.cluster import loopback_only

folder, done = Path(sys.argv[1]), []

def kill(kind):
    actors = ray._private.state.actors().values()
    found = [a["Pid"] for a in actors if a["State"] == "ALIVE" and a["ActorClassName"] == kind]
    for pid in found:
        os.kill(pid, signal.SIGKILL)
    assert found, kind

def join():
    node = cluster.add_node(num_cpus=1)
    done.append(node.node_id)

def progress(stage, made, total):
    due = FAULTS.pop(stage, None) if made > 0 or total == 1 else None
    if due:
        due()

FAULTS = {
    "Round 0: sampling": lambda: (shutil.rmtree(folder / "code"), kill("Sampler")),
    "Round 1: sampling": lambda: (cluster.remove_node(leaving), join()),
    "Round 2: optimizing": lambda: kill("Interpolator"),
    "Round 2: sampling": lambda: kill("AggregatorActor"),
}
with loopback_only():
    head = {"num_cpus": 0, "include_dashboard": False, "resources": {"TPU": 0}}
    cluster = Cluster(initialize_head=True, head_node_args=head)
    try:
        leaving = cluster.add_node(num_cpus=1)
        mine = {"folder": folder / "code", "system": {"name": "mine:Mine"}, "resources.retries": 1}
        options = {"overrides": mine, "address": cluster.address, "progress": progress}
        result = distopt.run(toys.campaign(), folder / "run", **options)
    finally:
        cluster.shutdown()
print(json.dumps({"left": list(FAULTS), "machines": [leaving.node_id, *done], **result.to_dict()}))
"""

GPUS = """
import json, os, sys
from unittest import mock
import numpy as np, ray, distopt
from distopt.actors.cluster import loopback_only
from distopt.actors.samplers import samplers
from distopt.config.schema import Resources
from distopt.systems.base import Segment, Stream
from distopt.systems.chain.system import Chain
from distopt.systems.jobs import Job

class Watched(Chain):
    # Stands in for the GPU that this machine lacks, and notes what was asked of HOOMD and Ray.
    def check_gpu(self):
        pass

    def advance(self, replicas, segment):
        import hoomd
        with mock.patch.object(hoomd.device, "GPU", side_effect=hoomd.device.CPU) as gpu:
            (last,) = super().advance(replicas, segment)
        share = ray.get_runtime_context().get_assigned_resources()["GPU"]
        last[0, 0] = os.getpid(), share, int(os.environ["CUDA_VISIBLE_DEVICES"]), gpu.call_count
        yield last

def run(system, jobs, **settings):
    job = Job(1, None, Segment(np.ones((1, 3)), 0.01, Stream(0, "test")))
    try:
        with samplers(system, Resources(**settings)) as pool:
            seen = {}
            pool.submit(0, job)
            for *_, sampled in pool.outcomes():
                seen[sampled.final[0, 0, 0]] = [sampled.device, *sampled.final[0, 0, 1:]]
                for _ in range(2 if len(seen) < jobs and len(pool.workers._queue) < 4 else 0):
                    pool.submit(0, job)
            return sorted(seen.values())
    except distopt.InputError as error:
        return str(error)

with loopback_only():
    ray.init(address="local", num_cpus=5, num_gpus=2, include_dashboard=False, resources={"TPU": 0})
    print(json.dumps({
        "shared": run(Watched(engine="hoomd"), 4, samplers_per_gpu=2),
        "asked": run(Chain(engine="hoomd"), 1, device="gpu", samplers=1),
        "auto": run(Chain(engine="builtin"), 1, samplers=1),
    }))
"""


def run(script, *arguments, **variables):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
    environment.pop("CUDA_VISIBLE_DEVICES", None)
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments],
        env=environment | {"TMPDIR": "/tmp"} | variables,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_a_campaign_survives_its_actors_and_a_node_and_follows_the_cluster(finished, tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "notes").mkdir()
    (tmp_path / "code/mine.py").write_text(MINE)
    (tmp_path / "code/helper.py").write_text((Path(__file__).parents[1] / "toys.py").read_text())
    found = run(FAULTS, tmp_path, NOTES=str(tmp_path / "notes"))
    assert found.pop("left") == []
    assert set(found.pop("machines")) == {path.name for path in (tmp_path / "notes").iterdir()}
    assert found == finished[1].to_dict()


def test_samplers_share_logical_gpus_and_never_fall_back_unasked():
    import hoomd

    if hoomd.version.gpu_enabled:
        pytest.skip("needs a build of HOOMD without GPU support")
    found = run(GPUS)
    assert found["shared"] == [["gpu", 0.5, gpu, 1] for gpu in (0, 0, 1, 1)]
    assert "has no GPU support" in found["asked"]
    assert [row[0] for row in found["auto"]] == ["cpu"]


def test_a_gpu_that_the_cluster_lacks_is_an_error(cluster, tmp_path):
    import ray

    if ray.cluster_resources().get("GPU"):
        pytest.skip("needs a machine without a GPU")
    with pytest.raises(distopt.InputError, match="No node of the Ray cluster has a GPU"):
        distopt.run(toys.campaign(), tmp_path, overrides={"resources.device": "gpu"})
