"""The speed of the built-in engines, against HOOMD.

The contenders take turns in one process, so that a busy machine slows them alike.
"""

import time

import numpy as np

from distopt.systems.base import Segment, Stream
from distopt.systems.chain.system import Chain
from distopt.systems.cones.physics import TIME_STEP
from distopt.systems.cones.system import Cones

TURNS = 8


def race(contenders):
    """Each is a system, its replicas, its parameters and a frame time. Gives seconds per frame."""
    runs = [
        system.advance(replicas, Segment(np.tile(values, (TURNS + 1, 1)), frame, Stream(0, "race")))
        for system, replicas, values, frame in contenders
    ]
    seconds = np.zeros((TURNS + 1, len(runs)))
    for turn in seconds:
        for i, run in enumerate(runs):
            began = time.process_time()
            next(run)
            turn[i] = time.process_time() - began
    return np.median(seconds[1:], axis=0)  # the first turn sets up and compiles


def chain():
    systems = Chain(engine="hoomd"), Chain(engine="builtin")
    replicas, frames = systems[0].initial(256, np.random.default_rng(0)), (0.005, 0.25)
    seconds = race([(s, replicas, [0, 5, 14], f) for s, f in zip(systems, frames, strict=True)])
    speeds = [256 * systems[0].physics.steps(frame)[0] for frame in frames] / seconds
    print("Overdamped chain, ρ = 40, 256 replicas, in million chain-steps a second")
    print(f"  HOOMD Brownian  {speeds[0] / 1e6:6.2f}")
    print(f"  built-in        {speeds[1] / 1e6:6.2f}  {speeds[1] / speeds[0]:.0f} times")


def cones(start):
    systems = {
        "HOOMD, bodies": (Cones(forces="bodies"), 25),
        "HOOMD, beads": (Cones(forces="beads"), 10),
        "built-in": (Cones(engine="builtin"), 625),
    }
    # Nothing nucleates at these depths, and a capsid stays whole.
    replicas, depths = Cones().load(start), [1.2, 1.5]
    seconds = race([(system, replicas, depths, frame) for system, frame in systems.values()])
    speeds = np.array([frame / TIME_STEP for _, frame in systems.values()]) / seconds
    print(f"300 cones from the start {start!r}, in steps a second")
    for name, speed in zip(systems, speeds, strict=True):
        print(f"  {name:<14} {speed:8,.0f}  {speed / speeds[0]:5.1f} times")
    began = time.process_time()
    for _ in range(200):
        systems["built-in"][0].label(replicas)
    labelling = (time.process_time() - began) / 200
    for frame in (25, 625):
        share = labelling / (frame / TIME_STEP / speeds[-1] + labelling)
        print(
            f"  labelling every {frame} time units takes {share:.1%} of the built-in engine's time"
        )


if __name__ == "__main__":
    chain()
    cones("empty")
    cones("t4")
