"""Makes a round of a run from the batches of an import."""

from collections.abc import Sequence

import numpy as np

from distopt.arrays import SAME_VALUE, Floats, whole_steps
from distopt.config import build
from distopt.config.schema import MAX_NODES, Config
from distopt.data.plans import Node, Plan, Request
from distopt.errors import InputError
from distopt.estimation.dataset import too_long_lag
from distopt.importing.gathering import Import
from distopt.importing.pieces import Batch
from distopt.interpolation.feasible import MOST_TRIANGULATED
from distopt.markov.schedules import FineLattice, Schedule
from distopt.study.lattice import cells, landmarks


def plan_of(new: Import, config: Config) -> Plan:
    """The plan of the round that records an import, with a request for each batch.

    Batches at a node that the run has join that node.
    """
    names = tuple(config.parameters)
    number = len(new.history.plans)
    listed = [
        tuple((config.fixed | n.parameters)[name] for name in names) for n in new.history.nodes
    ]
    schedules = [_schedule(batch, config) for batch in new.batches]
    held = {tuple(rows[0].tolist()) for rows in schedules if len(rows) == 1}
    points = listed + sorted(held - {*listed})
    ramps = [(b, ramp) for b, ramp in zip(new.batches, schedules, strict=True) if len(ramp) > 1]
    points += map(tuple, _landmarks(config, ramps, np.reshape(points, (-1, len(names)))).tolist())
    if len(points) > MAX_NODES:
        raise InputError(
            f"The run would have {len(points):,} nodes, and holds {MAX_NODES:,}. Round the "
            "parameters, or leave out a column that is none with --ignore."
        )
    requests: list[Request] = []
    for batch, schedule in zip(new.batches, schedules, strict=True):
        whole_steps(config.model.lag, batch.frame_time, "The lag", "the data's frame time")
        replicas, width = batch.trajectories.frames.shape
        request = Request(
            name=f"imports/{number:04d}-{len(requests):06d}",
            replicas=replicas,
            frames=width - 1,
            frame_time=batch.frame_time,
            schedule=schedule,
            stream=batch.stream,
            segment_frames=max(1, width - 1),
            fresh=batch.fresh,
            node=points.index(tuple(schedule[0].tolist())) if batch.is_constant else None,
            counted_in=number,
            origin=batch.origin,
            boxes=batch.boxes,
            lengths=batch.lengths,
            policy=batch.policy,
            concentration=batch.concentration,
        )
        requests.append(request)
    return Plan(
        "import",
        names,
        requests,
        round=number,
        nodes=[
            Node(dict(zip(names, p, strict=True)), number, "imported")
            for p in points[len(listed) :]
        ],
        config=config.to_record(),
        sources=new.files,
        replaced=new.replaced,
    )


def _schedule(batch: Batch, config: Config) -> Floats:
    """A batch's values of all the config's parameters, with shape (frames or 1, parameters)."""
    if not config.controls.keys() <= batch.values.keys() <= config.parameters.keys():
        raise InputError(
            f"The data have the parameters {', '.join(batch.values)}, but the config controls "
            f"{', '.join(config.controls)}. Give them the same names."
        )
    for name in config.fixed.keys() & batch.values.keys():
        if not np.allclose(batch.values[name], config.fixed[name], rtol=SAME_VALUE, atol=0):
            raise InputError(
                f"The data have {name} from {batch.values[name].min():g} to "
                f"{batch.values[name].max():g}, but it has the value {config.fixed[name]:g}. "
                "Give it bounds."
            )
    values = batch.values | config.fixed
    return np.column_stack(np.broadcast_arrays(*(values[name] for name in config.parameters)))


def _landmarks(config: Config, ramps: Sequence[tuple[Batch, Floats]], known: Floats) -> Floats:
    """New nodes along imported ramps, so that the feasibility set covers their counted windows."""
    bounds = build.bounds(config)
    cell = cells(config)
    points = [known[:0]]
    windows = np.zeros(2)
    columns = [*map([*config.parameters].index, bounds.names)]
    lattice = FineLattice(bounds.lower, cell, bounds.log)
    for batch, schedule in ramps:
        if (schedule[:, columns][:, bounds.log] <= 0).any():
            raise InputError("A parameter with `log` is not positive throughout. Remove `log`.")
        lag = whole_steps(config.model.lag, batch.frame_time, "The lag", "the data's frame time")
        _, steady = lattice.windows(
            Schedule(schedule[:, columns], np.arange(len(schedule) + 1)), lag
        )
        if steady.any():
            points.append(schedule[np.convolve(steady, np.ones(lag)) > 0])
        windows += [int(steady.sum()), len(steady)]
    if ramps and not len(known) and windows[0] <= windows[1] / 4:
        raise _too_restless(config, ramps, columns, windows[1])
    if not len(visited := np.unique(np.vstack(points), axis=0)):
        return visited
    diagonal = float(np.linalg.norm((cell / bounds.scale)[bounds.width > 0]))
    gap = (0.35 if len(columns) <= MOST_TRIANGULATED else 0.6) * diagonal
    return visited[landmarks(bounds, known[:, columns], visited[:, columns], gap)]


def _too_restless(
    config: Config, ramps: Sequence[tuple[Batch, Floats]], columns: list[int], windows: float
) -> InputError:
    if not windows:
        return too_long_lag(config.model.lag, max(batch.duration for batch, _ in ramps))
    bounds = build.bounds(config)
    cell = cells(config)
    changes = sum(
        abs(np.diff(bounds.coordinates(schedule[:, columns]), axis=0)).sum(axis=0)
        for _, schedule in ramps
    )
    name = bounds.names[int(np.argmax(changes / cell))]
    return InputError(
        f"{name} changes too often and too far: most windows of a lag lie across a jump. If it is "
        f"no parameter, leave it out with --ignore {name}. Otherwise choose a shorter lag."
    )
