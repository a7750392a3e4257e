"""A Ray cluster of several nodes on this machine. It needs a process without the tests' own Ray."""

import json
import os
import socket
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

HERE = helper.Path(__file__).parent

class Mine(MarkovSystem):
    def __init__(self):
        super().__init__(helper.trap())

    def advance(self, replicas, segment):
        import later  # these three are gone from the driver's disk by then
        assert open("code/data/table.txt").read() == (HERE / "data/table.txt").read_text() == "7"
        assert helper.Path(__file__).with_name("later.py").exists()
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
os.chdir(folder)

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
    "Round 0: sampling": lambda: (kill("Sampler"), shutil.rmtree(folder / "code")),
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
        mine["resources.ship"] = ["data", "later.py"]
        options = {"overrides": mine, "address": cluster.address, "progress": progress}
        result = distopt.run(toys.campaign(), folder / "run", **options)
    finally:
        cluster.shutdown()
print(json.dumps({"left": list(FAULTS), "machines": [leaving.node_id, *done], **result.to_dict()}))
"""

GPUS = """
import json, logging, os, sys, time
import numpy as np, ray, distopt.actors.pool
from ray.cluster_utils import Cluster
from distopt.actors.cluster import loopback_only
from distopt.actors.samplers import samplers
from distopt.config.schema import Resources
from distopt.systems.base import Segment, Stream
from distopt.systems.chain.system import Chain
from distopt.systems.jobs import Job

class Timed(distopt.System):
    # A frame takes so many seconds on each device. It fails on the host that is `sick`.
    parameters = "a", "b", "c"

    def __init__(self, cpu, gpu, sick=None):
        self.seconds, self.sick = {"cpu": cpu, "gpu": gpu}, sick

    def check_gpu(self):
        pass

    def initial(self, count, rng):
        return np.zeros(count)

    def advance(self, replicas, segment):
        if self.sick == ray.get_runtime_context().get_node_id():
            raise RuntimeError("Not implemented on the GPU")
        for _ in segment.schedule:
            time.sleep(self.seconds[segment.device])
            yield replicas

    def label(self, replicas):
        return replicas.astype(int)

job, said = Job(1, None, Segment(np.ones((1, 3)), 0.01, Stream(0, "test"))), []
logging.getLogger("distopt").setLevel(logging.INFO)
logging.getLogger("distopt").addFilter(lambda record: said.append(record.getMessage()))
distopt.actors.pool._SETTLED = distopt.actors.pool._QUIET = 300  # however slow this machine is

def work(pool):
    # Goes on until the log names the samplers. Gives the last job's device, and the log.
    while not any(line.startswith("Samplers") for line in said):
        pool.submit(0, job)
        list(pool.outcomes())
    pool.submit(0, job)
    found = [answer.device for *_, answer in pool.outcomes()] + said[:]
    said.clear()
    return found

def run(system, **settings):
    try:
        with samplers(system, Resources(**settings), job) as pool:
            return work(pool)
    except distopt.InputError as error:
        return [str(error)]

with loopback_only():
    head = {"num_cpus": 1, "include_dashboard": False, "resources": {"TPU": 0}}
    cluster = Cluster(initialize_head=True, head_node_args=head, connect=True)
    try:
        with samplers(Timed(0.5, 0.002), Resources(samplers_per_gpu=4), job) as pool:
            found = {"before": work(pool)}
            first = cluster.add_node(num_cpus=3, num_gpus=2)
            found["joined"] = work(pool)
        found["slower"] = run(Timed(0.002, 0.5), samplers=1)
        found["no code"] = run(Timed(0, 0, sick=first.node_id), device="gpu", samplers=1)
        found["no support"] = run(Chain(engine="hoomd"), device="gpu", samplers=1)
        cluster.add_node(num_cpus=1, num_gpus=1)
        found["sick"] = run(Timed(0, 0, sick=first.node_id), device="gpu")
    finally:
        ray.shutdown()
        cluster.shutdown()
print(json.dumps(found))
"""


def run(script, *arguments, **variables):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
    environment.pop("CUDA_VISIBLE_DEVICES", None)
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments],
        env=environment | {"TMPDIR": "/tmp", "RAY_worker_niceness": "0"} | variables,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.slow
def test_a_campaign_survives_its_actors_a_node_and_the_loss_of_its_files(finished, tmp_path):
    (tmp_path / "code/data").mkdir(parents=True)
    (tmp_path / "code/data/table.txt").write_text("7")
    (tmp_path / "code/later.py").touch()
    (tmp_path / "notes").mkdir()
    (tmp_path / "code/mine.py").write_text(MINE)
    (tmp_path / "code/helper.py").write_text((Path(__file__).parents[1] / "toys.py").read_text())
    found = run(FAULTS, tmp_path, NOTES=str(tmp_path / "notes"))
    assert found.pop("left") == []
    assert set(found.pop("machines")) == {path.name for path in (tmp_path / "notes").iterdir()}
    assert toys.answer(found) == toys.answer(finished[1])


@pytest.mark.slow
def test_samplers_spread_over_logical_gpus_that_are_worth_it_and_never_fall_back_unasked():
    import hoomd

    if hoomd.version.gpu_enabled:
        pytest.skip("needs a build of HOOMD without GPU support")
    found, host = run(GPUS), socket.gethostname()
    assert found["before"] == ["cpu", f"Samplers: 1 on {host}."]
    assert found["joined"] == ["gpu", f"Samplers: 3 on {host} (GPUs 0, 1)."]
    assert found["slower"][0] == "cpu" and "GPUs stay idle" in found["slower"][1]
    assert "Not implemented on the GPU" in found["no code"][0]
    assert "has no GPU support" in found["no support"][0]
    assert found["sick"][0] == "gpu" and "is set aside. A frame" in found["sick"][-2]
    assert found["sick"][-1] == f"Samplers: 1 on {host} (GPU 0)."


def test_a_gpu_that_the_cluster_lacks_is_an_error(cluster, tmp_path):
    import ray

    if ray.cluster_resources().get("GPU"):
        pytest.skip("needs a machine without a GPU")
    with pytest.raises(distopt.InputError, match="No machine of the Ray cluster has a GPU"):
        distopt.run(toys.campaign(), tmp_path, overrides={"resources.device": "gpu"})
