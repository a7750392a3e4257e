"""The clocks, logs and volumes of GSD files."""

import gsd.hoomd
import hoomd
import numpy as np
import pytest

import distopt
from distopt import InputError
from distopt.store.run import RunStore
from distopt.systems.hoomd import new_frame

BONDS = {"bonds": [{"sites": ["A", "A"], "within": 1.2}]}
RULE = {"clusters": BONDS | {"largest": True}}


def dimer(path, steps, side=10):
    """It is bound in every third frame."""
    with gsd.hoomd.open(path, "w") as file:
        for number, step in enumerate(steps):
            frame = new_frame([side] * 3, ["A"], position=[[0, 0, 0], [1 + number % 3, 0, 0]])
            frame.configuration.step = step
            file.append(frame)
    return path


@pytest.mark.parametrize("apart", [False, True])
def test_a_files_own_steps_decide_its_spacing(tmp_path, apart):
    data = [({"T": n}, dimer(tmp_path / f"{n}.gsd", range(0, 1201, 100 * n))) for n in (1, 2, 3)]
    options = {"config": RULE, "lag": 2, "frame_time": 1, "append": True}
    for some in [data[:1], data[1:2]] if apart else [data[:2]]:
        made = distopt.import_data(some, tmp_path / "run", **options)
    assert "2.gsd has a frame every 200 steps" in made.warnings[-1]
    plans = RunStore(tmp_path / "run/store.zarr").plans()
    assert [request.frame_time for plan in plans for request in plan.requests] == [1, 2]
    with pytest.raises(InputError, match=r"3 apart \(300 steps\), and the lag \(2\)"):
        distopt.import_data(data[2:], tmp_path / "run", **options)


def test_a_later_file_is_no_start_and_is_joined_only_by_a_frame_that_both_have(tmp_path):
    for first, windows in (6, 11), (7, 10):
        files = (
            dimer(tmp_path / "a.gsd", range(7)),
            dimer(tmp_path / "b.gsd", range(first, first + 7)),
        )
        run = tmp_path / str(first)
        made = distopt.import_data(
            [({"T": 1}, f) for f in files], run, config=RULE, lag=2, frame_time=1
        )
        assert distopt.local_models(run)[0].counts.sum() == windows
        assert any("are no start: 1" in each for each in made.warnings) == (first == 7)


def test_other_concentrations_are_never_pooled(tmp_path):
    small, large = (dimer(tmp_path / f"{side}.gsd", range(9), side) for side in (10, 20))
    options = {"config": {"clusters": BONDS}, "lag": 1, "frame_time": 1, "append": True}
    distopt.import_data(({"T": 1}, small), tmp_path / "run", **options)
    with pytest.raises(InputError, match=r"concentration is 0\.00025 in 20\.gsd, but 0\.002"):
        distopt.import_data(({"T": 1}, large), tmp_path / "run", **options)
    made = distopt.import_data(({"T": 2}, large), tmp_path / "run", **options)
    assert "puts that down to their parameters" in made.warnings[-1]


@pytest.mark.parametrize(
    "naming",
    [{"bounds": {"kT": (0, 1)}}, {"config": RULE | {"parameters": {"kT": {"bounds": [0, 1]}}}}],
)
def test_hoomd_logs_the_value_that_led_to_a_frame_and_may_begin_late(tmp_path, naming):
    simulation = hoomd.Simulation(hoomd.device.CPU(), seed=1)
    places = np.random.default_rng(0).uniform(-2, 2, (20, 3))
    simulation.create_state_from_snapshot(new_frame([4] * 3, ["A"], position=places))
    bath = hoomd.md.methods.Brownian(hoomd.filter.All(), kT=1.0)
    simulation.operations.integrator = hoomd.md.Integrator(0.1, methods=[bath])
    logger = hoomd.logging.Logger()
    logger["kT"] = lambda: bath.kT(simulation.timestep), "scalar"
    for own in None, logger:
        writer = hoomd.write.GSD(10, str(tmp_path / "a.gsd"), logger=own)
        simulation.operations.writers.clear()
        simulation.operations.writers.append(writer)
        for stage in range(20 if own else 1):
            bath.kT = stage % 2
            simulation.run(30)
        writer.flush()
    options = {"config": RULE, "lag": 1, "frame_time": 1} | naming
    distopt.import_data(({}, tmp_path / "a.gsd"), tmp_path / "run", **options)
    cold, hot = (model.counts for model in distopt.local_models(tmp_path / "run"))
    assert cold.diagonal().sum() == cold.sum() == hot.sum() == 30 > hot.diagonal().sum()


def test_our_own_files_give_the_trajectories_that_they_were_written_from(tmp_path):
    quick = {"system.engine": "builtin", "resources.ray": False, "report": False}
    quick |= {"budget.rounds": 1, "sampling.trajectories": 32, "goal.duration": 3}
    quick |= {"verification": {"replicas": 2, "gsd": 2}, "optimizer.starts": 1}
    distopt.run("chain", tmp_path / "run", overrides=quick | {"model.resamples": 4})
    ours = RunStore(tmp_path / "run/store.zarr")
    files = [({}, tmp_path / f"run/trajectories/optimized-{n}.gsd") for n in range(2)]
    held = np.fromiter(
        [*ours.catalogue().table.coarse][:1] * 2, object
    )  # so that there is a region
    corners = [({"E_RB": x, "E_BB": y}, held) for x in (0, 14) for y in (0, 14)]
    options = {"config": "chain", "overrides": quick, "frame_time": 0.15}
    distopt.import_data(files + corners, tmp_path / "again", **options)
    again = RunStore(tmp_path / "again/store.zarr")
    (plan,) = (p for p in ours.verifications() if "optimized-0" in p.requests[0].movies)
    written, (imported,) = ours.segments.trajectories(plan.requests[0]), again.plans()
    for row, request in enumerate(imported.requests[:2]):
        assert request.frame_time == plan.requests[0].frame_time
        assert (imported.values(request, plan.parameters) == plan.requests[0].schedule).all()
        assert (
            again.segments.trajectories(request).over(written.states) == written.frames[row]
        ).all()
    assert row == 1
