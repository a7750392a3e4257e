"""Packs a run of the cones into a small zip. Usage: archive.py RUN FILE.zip [SNAPSHOTS]

Once unpacked, the run resumes. It has all labels, but only about so many restart snapshots, and of
those only the attached subunits, since a restart draws a new bath anyway. Stop the run first.
"""

import shutil
import sys
import tempfile
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from distopt.api.sources import open_source
from distopt.config import build
from distopt.store.run import RunStore
from distopt.store.segments import Saved
from distopt.systems.cones.bodies import ORIENTATION, POSITION

STEP = 2.0**-10  # of a length in nm, and of a quaternion


def stripped(system, replicas):
    """With the free subunits in one corner and all at rest, which compresses to almost nothing."""
    if not replicas.size:
        return replicas
    rows = np.zeros(replicas.shape, np.float32)
    rows[..., POSITION], rows[..., ORIENTATION.start] = -system.box / 2, 1
    for own, replica in zip(rows, replicas, strict=True):
        capsid = system.bodies(replica).capsid(system.geometry)
        firsts = [np.flatnonzero(system.kinds == k)[: (capsid.kinds == k).sum()] for k in (0, 1)]
        poses = (capsid.rows[:, : ORIENTATION.stop] / STEP).round() * STEP
        own[np.append(0, 1 + np.concatenate(firsts)), : ORIENTATION.stop] = poses
    return rows


def chosen(system, store, most):
    """A state's snapshots go as the root of the time spent in it, and come from many runs."""
    frames, offered = Counter(), defaultdict(list)
    for request, number, segment in store.segments.copies():
        visits = np.bincount(segment.trajectories.frames.ravel())
        for label, count in zip(segment.trajectories.states, visits, strict=True):
            frames[system.coarsen(label)] += count
        for row, label in enumerate(segment.saved_labels):
            offered[system.coarsen(label)].append(Saved(request, number, row))
    rng, ranked = np.random.default_rng(0), []
    for state, snapshots in offered.items():
        taken, shuffled = Counter(), [snapshots[i] for i in rng.permutation(len(snapshots))]
        turns = [taken.update([each.request]) or taken[each.request] for each in shuffled]
        order = np.argsort(turns, kind="stable")
        ranked += [((n + 1) / frames[state] ** 0.5, shuffled[i]) for n, i in enumerate(order)]
    return {snapshot for _, snapshot in sorted(ranked)[:most]}


def thinned(system, store, most):
    """The segments. Only one that a trajectory has yet to go on from keeps its last frame."""
    kept, history = chosen(system, store, most), store.history()
    requests = [
        request for plan in (*history.plans, *history.verifications) for request in plan.requests
    ]
    unfinished = {
        (request.name, len(store.segments.done(request)) - 1)
        for request in requests
        if store.segments.frames_left(request)
    }
    for numbered in store.segments.copies():
        request, number, segment = numbered
        rows = [n for n in range(len(segment.saved_labels)) if (request, number, n) in kept]
        yield numbered._replace(
            segment=replace(
                segment,
                saved=stripped(system, segment.saved[rows]),
                saved_labels=tuple(segment.saved_labels[n] for n in rows),
                final=segment.final if (request, number) in unfinished else np.zeros(0),
                movie=np.zeros(0),
            )
        )


def homeless(config):
    """Without the folder that the config lay in, which the cones never read."""
    return config and config | {"folder": "."}


def archive(run, file, most=3000):
    config, store = open_source(run, None)
    system = build.system(config)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "store.zarr")
        shutil.copytree(store.path, copy, ignore=shutil.ignore_patterns("segments"))
        small = RunStore(copy)
        small.write_header(
            {k: homeless(v) for k, v in store.header.items() if k in ("config", "study")}
        )
        small.write_segments(thinned(system, store, most))
        for plan in store.plans():
            sources = [replace(each, path=each.name) for each in plan.sources]
            plan = replace(plan, config=homeless(plan.config), sources=sources)
            small.write_plan(replace(plan, snapshots=stripped(system, plan.snapshots)))
        lines = Path(run, "config.toml").read_text().splitlines(keepends=True)
        Path(folder, "config.toml").write_text(
            "".join(x for x in lines if not x.startswith("folder ="))
        )
        for name in ("protocol.csv", "result.json"):
            if Path(run, name).exists():
                shutil.copy(Path(run, name), folder)
        shutil.make_archive(str(Path(file).with_suffix("")), "zip", folder)


if __name__ == "__main__":
    archive(*sys.argv[1:3], *map(int, sys.argv[3:]))
