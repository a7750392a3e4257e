import ipaddress
import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
import toys

import distopt
from distopt.actors.interpolants import interpolants
from distopt.actors.samplers import samplers
from distopt.config.schema import Resources
from distopt.interpolation.cache import Approximation, GridCache
from distopt.markov.model import Model
from distopt.systems.base import Segment, Stream
from distopt.systems.jobs import Job

JOB = Job(1, None, Segment(np.zeros((2, 1)), 1.0, Stream(0, "a")))
LISTENERS = """
import os, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2)  # as under `ulimit -v 4000000`
from pathlib import Path
import ray  # imported first, as a user's script may do
import distopt

def children(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    found = [int(child) for file in lists for child in file.read_text().split()]
    return [pid, *(later for child in found for later in children(child))]

before, mode = dict(os.environ), ray._raylet.get_authentication_mode()
with distopt.cluster(cpus=1):
    ray.get(ray.remote(lambda: 1).remote())
    family = children(os.getpid())
    files = [file for pid in family for file in Path(f"/proc/{pid}/fd").glob("*")]
    sockets = {os.path.realpath(file).rpartition("[")[2][:-1] for file in files}
    for table in ("tcp", "tcp6"):
        for row in map(str.split, Path("/proc/net", table).read_text().splitlines()[1:]):
            if row[9] in sockets:
                print(row[1].partition(":")[0])
    assert not any(b"dashboard.py" in Path(f"/proc/{p}/cmdline").read_bytes() for p in family[1:])
assert "RAY_AUTH_TOKEN" not in os.environ or "RAY_AUTH_TOKEN" in before
assert not ray.is_initialized()
assert ray._raylet.get_authentication_mode() == mode, "It could not join another cluster."
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_embedded_ray_uses_loopback_only_and_little_address_space(tmp_path):
    deep = tmp_path / ("long" * 20)
    deep.mkdir()
    environment = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
    done = subprocess.run(
        [sys.executable, "-c", LISTENERS],
        env=environment | {"TMPDIR": str(deep)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    words = [
        np.frombuffer(bytes.fromhex(line), ">u4").astype("<u4") for line in done.stdout.split()
    ]
    addresses = [ipaddress.ip_address(word.tobytes()) for word in words]
    assert len(addresses) > 5
    assert all((getattr(a, "ipv4_mapped", None) or a).is_loopback for a in addresses)


def test_a_running_ray_is_used_and_left_running(cluster):
    import ray

    with distopt.cluster():
        pass
    assert ray.is_initialized()
    with pytest.raises(distopt.InputError, match="already running"), distopt.cluster("auto"):
        pass


def test_one_slow_job_does_not_idle_the_other_sampler(cluster):
    def job(seconds):
        return Job(1, None, Segment(np.full((1, 1), seconds), 1.0, Stream(0, "a")))

    with samplers(toys.Whose(""), Resources(), job(0)) as pool:
        pool.submit("slow", job(600))
        for number in range(20):
            pool.submit(number, job(0))
        quick = [key for key, *_ in itertools.islice(pool.outcomes(), 20)]
    assert sorted(quick) == list(range(20))


def test_items_go_to_the_interpolants_in_runs_and_come_back_in_order(cluster):
    import ray

    def call(item):
        return item, ray.get_runtime_context().get_task_id()

    with interpolants(Resources(interpolants=2)) as pool:
        items, calls = zip(*pool.map(call, range(300)), strict=True)
        assert pool.map(call, []) == []
    assert items == tuple(range(300)) and 2 < len(set(calls)) < 25


def test_later_calls_reuse_the_interpolants_unless_one_failed(cluster):
    def process():
        with interpolants(Resources(interpolants=1)) as pool:
            return pool.map(lambda _: os.getpid(), [0])

    first = process()
    assert process() == first
    with pytest.raises(ZeroDivisionError), interpolants(Resources(interpolants=1)) as pool:
        pool.map(lambda item: 1 / item, [0])
    assert process() != first


@pytest.mark.slow
def test_an_actor_has_one_thread_whatever_the_shell_has_exported():
    script = """
import distopt, numpy, threadpoolctl
from distopt.actors.interpolants import interpolants
from distopt.config.schema import Resources

def threads(_):
    import scipy.linalg
    return {each["num_threads"] for each in threadpoolctl.threadpool_info()}

with distopt.cluster(cpus=1), interpolants(Resources(interpolants=1)) as pool:
    print(*pool.map(threads, [0]))
"""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
    environment |= {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed == "{1}\n"


def test_an_error_in_a_sampler_arrives_as_itself(cluster):
    with samplers(toys.Faulty("nan"), Resources(samplers=1), JOB) as pool:
        pool.submit(0, JOB)
        with pytest.raises(distopt.SimulationError, match=r"^The simulation from x = 0 failed"):
            [pool.required(job, answer) for _, job, answer in pool.outcomes()]


@pytest.mark.parametrize("estimator", ["counts", "paper"])
def test_the_pool_fits_and_serves_what_plain_objects_do(cluster, estimator):
    class Dense(Model):
        states, parameters, lag = tuple((i,) for i in range(100)), ("x", "y"), 1.0

        def matrices(self, values):
            weights = np.exp(np.random.default_rng(0).normal(size=(100, 100, 2)) @ values)
            return distopt.Matrices.from_arrays(weights / weights.sum(axis=1, keepdims=True), [])

    def serve(model, point):
        return model.matrices(point).to_scipy()[0].toarray(), model.nbytes

    domain, points = toys.grid_set(side=3), list(np.random.default_rng(0).random((12, 2)))
    resources = Resources(cache_mb=2)
    with samplers(toys.Faulty(""), resources, JOB), interpolants(resources) as pool:
        for seed in (0, 1):  # new data must replace all that was cached
            local = toys.sampled(Dense(), domain.nodes, 300, seed)
            pool.serve(
                toys.estimator(estimator).interpolate(local, domain, {}, pool.map),
                Approximation(domain, 0.1),
            )
            plain = GridCache(
                toys.estimator(estimator).interpolate(local, domain, {}),
                Approximation(domain, 0.1),
                1e9,
            )
            for point, (matrix, cached) in zip(points, pool.run(serve, points), strict=True):
                assert np.allclose(matrix, serve(plain, point)[0], atol=1e-7)
                assert matrix.min() >= 0 and np.allclose(matrix.sum(axis=1), 1)
                assert 0 < cached <= 1e6
