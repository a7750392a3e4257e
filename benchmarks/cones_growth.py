"""How fast a shell grows in a small bath of cones, on the built-in engine and on HOOMD."""

import numpy as np
from measure import row
from scipy import stats

from distopt.systems.base import Segment, Stream
from distopt.systems.cones.system import Cones

DEPTHS, FRAME_TIME, FRAMES = [1.8, 1.5], 250, 6


def attached(engine, replicas):
    """The number of attached subunits, by frame and replica."""
    system, stream = Cones(24, 56, 62, engine=engine), Stream(1, f"growth on {engine}")
    start = system.initial(replicas, stream.generator(1))
    frames = system.advance(start, Segment(np.tile(DEPTHS, (FRAMES, 1)), FRAME_TIME, stream))
    return np.array([[label[0] + label[1] for label in system.label(frame)] for frame in frames])


def mean_text(counts):
    reach = stats.t.ppf(0.975, len(counts) - 1) * stats.sem(counts)
    return f"{counts.mean():.1f} ± {reach:.1f}"


if __name__ == "__main__":
    builtin, hoomd = attached("builtin", 200), attached("hoomd", 24)
    row("Time", "Built-in, 200 replicas", "HOOMD, 24 replicas", "p, Welch's test")
    row(*["---"] * 4)
    for frame, (ours, theirs) in enumerate(zip(builtin, hoomd, strict=True), 1):
        p = stats.ttest_ind(ours, theirs, equal_var=False).pvalue
        row(f"{frame * FRAME_TIME:,}", mean_text(ours), mean_text(theirs), f"{p:.2f}")
