"""HOOMD gives the same yields on a GPU as on a CPU. These run wherever it finds a real GPU.

With DISTOPT_PRETEND_GPU set, both sides run on the CPU, which tries only the tests themselves.
"""

import os

import hoomd
import numpy as np
import pytest
import toys
from scipy import stats

import distopt
from distopt.systems import tuning
from distopt.systems.base import Segment, Stream
from distopt.systems.chain.system import Chain
from distopt.systems.cones.system import Cones
from distopt.systems.jobs import Job, run_job

HAS_GPU = bool(hoomd.device.GPU.get_available_devices())
GPU = "gpu" if HAS_GPU else "cpu"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (HAS_GPU or os.environ.get("DISTOPT_PRETEND_GPU")), reason="HOOMD finds no GPU"
    ),
]


def ends(system, values, frame_time, count, device, seed=0):
    segment = Segment(np.array(values, float), frame_time, Stream(seed, "test"), device)
    labelled = run_job(system, Job(count, None, segment)).trajectories
    return [labelled.states[code] for code in labelled.frames[:, -1]]


@pytest.mark.parametrize(
    ("system", "values", "frame_time", "count", "measure"),
    [
        (
            lambda: Chain(rho=20, engine="hoomd"),
            [[0, 5, 9], [0, 9, 9]],
            0.25,
            400,
            lambda x: "L" in x,
        ),
        (toys.discs, [[0.2], [0.1]], 20, 120, lambda label: label[0]),
        (lambda: Cones(24, 56, 62, forces="beads"), [[1.8, 1.5]], 100, 16, lambda x: x[0] + x[1]),
    ],
    ids=["the chain", "a user's discs", "the cones"],
)
def test_assembly_gets_as_far_on_a_gpu(system, values, frame_time, count, measure):
    on_gpu = [*map(measure, ends(system(), values, frame_time, count, GPU))]
    on_cpu = [*map(measure, ends(system(), values, frame_time, count, "cpu", seed=1))]
    error = np.hypot(stats.sem(on_gpu), stats.sem(on_cpu))
    assert abs(np.mean(on_gpu) - np.mean(on_cpu)) < 3.5 * error < np.mean(on_cpu)


def test_a_gpus_sampler_verifies_the_yield_that_a_cpus_does():
    cooling = distopt.Protocol(("kT",), 8, np.linspace([0.2], [0.08], 10))
    found = [
        distopt.verify(
            "discs",
            cooling,
            replicas=160,
            target="3..",
            overrides={"resources.device": device, "seed": seed},
        )
        for seed, device in enumerate((GPU, "cpu"))
    ]
    noise = np.hypot(*((each.high - each.low) / 4 for each in found))
    assert abs(found[0].value - found[1].value) < 3.5 * noise < found[1].value


@pytest.mark.skipif(not HAS_GPU, reason="a CPU has no kernels to tune")
def test_rigid_bodies_are_tuned_once():
    ends(Cones(24, 56, 62, forces="beads"), [[1.8, 1.5]], 1000, 1, "gpu")
    assert hoomd.md.constrain.Rigid in {kind for *_, kind in tuning._tuned}
