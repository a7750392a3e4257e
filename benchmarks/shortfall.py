"""Where a run's verification parts from its prediction. Usage: shortfall.py RUN ["best constant"]

A replica's committor, by the model, begins at the predicted yield and ends at 1 or 0. So its
changes, summed over time and averaged over the replicas, are exactly the verified yield less the
predicted one. Each change is put down to the state that the replica came from. Where the model is
right, the changes have the mean 0 and are uncorrelated, which gives their sum's standard error.
"""

import sys

import numpy as np
from measure import row

from distopt.api.sources import open_source
from distopt.data.results import Result
from distopt.markov.labels import label_text
from distopt.report.findings import Findings
from distopt.study.study import open_study

SHOWN = 6


def followed(story):
    """The model's state by replica and time. One that it lacks counts as the last that it has."""
    index = {state: i for i, state in enumerate(story.study.model.states)}
    state_of = story.study.states.state
    frames = np.vstack(
        [
            np.array([index.get(state_of(x), -1) for x in run.states])[run.frames]
            for run in story.runs
        ]
    )
    times = np.maximum.accumulate(np.arange(frames.shape[1]) * (frames >= 0), axis=1)
    return np.take_along_axis(frames, times, axis=1)


def moves_from(state, frames, course):
    """How many lags lead from a state into each: as seen, and as the model expects of them."""
    here, expected = frames[:, :-1] == state, np.zeros(len(course.states))
    for count, matrix in zip(here.sum(axis=0)[::-1], course.backwards(), strict=True):
        expected += count * matrix[[state]].toarray()[0]
    return np.bincount(frames[:, 1:][here], minlength=len(expected)), expected


def main(run, which="optimized"):
    config, store = open_source(run, None)
    result = Result.from_dict(store.frozen().result, config.model.lag, config.fixed)
    study = open_study(config, store, last_round=result.rounds - 1)
    story = Findings(result, study).explainers[which]
    frames, course = followed(story), story.predicted
    names = [label_text(state) for state in story.counted.states]
    changes = np.diff(course.committors[np.arange(frames.shape[1]), frames]).ravel() / len(frames)
    shares, variances = (
        np.bincount(frames[:, :-1].ravel(), each) for each in (changes, changes**2)
    )

    row("End state", f"Of {len(frames)} replicas", "Share", "Predicted")
    ends = story.counted.populations[-1]
    predicted = np.pad(course.populations[-1], (0, len(names) - len(course.states)))
    for k in np.argsort(-ends, kind="stable")[:SHOWN]:
        row(names[k], round(ends[k] * len(frames)), f"{ends[k]:.3f}", f"{predicted[k]:.3f}")

    row("Moves from", "Verified less predicted", "Standard error")
    row("All states", f"{shares.sum():+.3f}", f"{variances.sum() ** 0.5:.3f}")
    for k in np.argsort(-abs(shares))[:SHOWN]:
        row(names[k], f"{shares[k]:+.3f}", f"{variances[k] ** 0.5:.3f}")

    row(f"From {names[shares.argmin()]} to", "Seen", "Expected")
    seen, expected = moves_from(shares.argmin(), frames, course)
    for k in np.argsort(-(seen + expected))[:SHOWN]:
        row(names[k], seen[k], f"{expected[k]:.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
