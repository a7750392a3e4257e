"""How well the rounds before each round foretell its whole runs. Usage: forecasts.py RUN

The score is the mean of −ln(p + 0.001), where p is the probability that the model gives, from the
start, to the state that a run is in at some lag.
"""

import sys
from unittest.mock import patch

import numpy as np
from measure import row

from distopt.api.sources import open_source
from distopt.control.equations import forward
from distopt.interpolation import traits
from distopt.study.solving import checked_problem
from distopt.study.study import open_study


def whole_runs(study, number):
    """The protocol and the labels at each lag, for each run along a protocol in a round."""
    lag, intervals = study.fit.local.lag_frames, checked_problem(study).intervals
    for (plan, _), sample in zip(study.history.counted(), study.fit.dataset.samples, strict=True):
        whole = sample.schedule and len(sample.schedule.values) == intervals * lag
        for frames in sample.frames if plan.round == number and sample.fresh and whole else ():
            yield sample.schedule.values[::lag], [study.model.states[i] for i in frames[::lag]]


def forecast(study, runs):
    """The mean yield, and the score."""
    problem, places = checked_problem(study), {s: i for i, s in enumerate(study.model.states)}
    yields, scores = [], []
    for values, labels in runs:
        probabilities = forward(study.model.anywhere, problem.start, values)
        pairs = zip(probabilities, labels, strict=True)
        chances = [own[places[label]] if label in places else 0 for own, label in pairs]
        yields.append(probabilities[-1] @ problem.target)
        scores.append(-np.log(np.add(chances, 0.001)).mean())
    return f"{np.mean(yields):.2f}", f"{np.mean(scores):.2f}"


if __name__ == "__main__":
    source = open_source(sys.argv[1], None)
    latest = open_study(*source)
    flags = zip(latest.model.states, checked_problem(latest).target, strict=True)
    target = {state for state, flag in flags if flag}
    print("| Round | Runs that end in the target | Forecast | Score | Without a trend | Score |")
    for number in range(1, latest.counts.round + 1):
        if runs := list(whole_runs(latest, number)):
            made = sum(labels[-1] in target for _, labels in runs)
            with patch.object(traits, "_FEWEST_MOVES", np.inf):
                alone = forecast(open_study(*source, number - 1), runs)
            together = forecast(open_study(*source, number - 1), runs)
            row(number, f"{made} of {len(runs)}: {made / len(runs):.2f}", *together, *alone)
