"""The examples for OpenMM and LAMMPS, on the real simulators."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import distopt
from distopt.systems.base import Stream

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parent.parent / "examples" / "simulators"


@pytest.fixture(params=["openmm", "lammps"])
def simulator(request):
    if request.param == "lammps" and not shutil.which("lmp"):
        pytest.skip("LAMMPS's program `lmp` is not installed")
    return request.param


@pytest.fixture
def system(simulator):
    return runpy.run_path(EXAMPLES / f"discs_{simulator}.py")["Discs"]()


def advance(system, replicas, temperatures, frame_time=1.0, stream=0):
    """Gives shape (frames, replicas, 7, 6), with one frame for each temperature."""
    schedule = np.array(temperatures)[:, None]
    segment = distopt.Segment(schedule, frame_time, Stream(1, "test", stream))
    return np.array(list(system.advance(replicas, segment)))


def test_the_kinetic_temperature_follows_the_schedule(system):
    """Each mean of 32 × 14 squared velocities has an error of 7%, and that over 8 frames of 2.4%.

    A frame of 4 is long enough to forget the velocities, and all but 2% of a jump in temperature.
    """
    temperatures = np.repeat([0.4, 0.2, 0.8], 9)
    frames = advance(system, system.initial(32, np.random.default_rng(0)), temperatures, 4.0)
    ratios = ((frames[..., 3:5] ** 2).mean(axis=(1, 2, 3)) / temperatures).reshape(3, 9)
    assert ratios[:, 0] == pytest.approx(1, abs=0.3)
    assert ratios[:, 1:].mean(axis=1) == pytest.approx(1, abs=0.08)


def test_a_stream_repeats_while_replicas_and_segments_differ(system, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    twins = system.initial(1, np.random.default_rng(0)).repeat(2, axis=0)
    first = advance(system, twins, [0.2, 0.1])
    other = advance(system, twins, [0.2, 0.1], stream=1)
    assert np.array_equal(first, advance(system, twins, [0.2, 0.1]))
    assert not np.allclose(first[:, 0], first[:, 1])
    assert not np.allclose(first, other)
    assert not list(tmp_path.iterdir())


def test_a_replica_holds_all_that_a_restart_needs(system):
    """With next to no noise, a run in two segments is the run in one."""
    moving = advance(system, system.initial(4, np.random.default_rng(0)), [0.26] * 8)[-1]
    whole = advance(system, moving, [1e-20] * 2, 0.2)
    restarted = advance(system, whole[0], [1e-20], 0.2, stream=1)
    gaps = restarted[0] - whole[1]
    gaps[..., :2] -= 7 * np.round(gaps[..., :2] / 7)
    # LAMMPS takes the first friction from the full-step velocity, not from the half step before.
    assert abs(gaps).max() < 0.01
    assert abs(whole[1] - whole[0])[..., 3:].max() > 0.1


def test_discs_that_overlap_blow_up(system):
    replicas = system.initial(1, np.random.default_rng(0))
    replicas[0, 1, :2] = replicas[0, 0, :2] + [0.3, 0]
    with pytest.raises(distopt.BlowUpError):
        advance(system, replicas, [0.1])


def test_features_ignore_place_and_the_numbering_of_like_discs(system):
    replicas = system.initial(8, np.random.default_rng(0))
    moved = replicas[:, [2, 0, 3, 1, 6, 4, 5]] + [3.1, 5.2, 0, 0, 0, 0]
    assert system.features(moved) == pytest.approx(system.features(replicas))
    assert system.features(replicas[:, ::-1]) != pytest.approx(system.features(replicas))


def test_a_small_campaign_gives_a_verified_yield(simulator, tmp_path):
    small = {
        "resources.ray": False,
        "sampling.trajectories": 32,
        "budget.rounds": 1,
        "optimizer.starts": 2,
        "model.resamples": 4,
        "verification.replicas": 48,
        "verification.constant_replicas": 16,
    }
    result = distopt.run(EXAMPLES / f"discs_{simulator}.toml", tmp_path / "run", overrides=small)
    assert result.verified.value > 0.15
