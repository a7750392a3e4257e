"""L-BFGS against the paper's IMEX steps, from the same guesses. Usage: optimizers.py [RUN...]

It always takes the known Markov systems, and also the model of each run that is given.
"""

import sys
from dataclasses import replace

import known
import numpy as np

from distopt.api.sources import open_source
from distopt.control.ascent import ascend
from distopt.control.starts import FAMILIES, random_starts
from distopt.interpolation.cache import GridCache
from distopt.study.solving import checked_problem
from distopt.study.study import open_study

GUESSES = 12


def compare(name, source):
    study = open_study(*open_source(source, None))
    problem, domain = checked_problem(study), study.domain
    model = GridCache(study.model, study.fit.accuracy.for_search(study.model, problem), 1e9)
    guesses = random_starts(problem, domain.centre, FAMILIES, GUESSES, np.random.default_rng(0))
    method = replace(study.search.method, max_iterations=1000)
    imex, lbfgs = (
        [ascend(model, problem, guess, replace(method, name=kind)).history for guess in guesses]
        for kind in ("imex", "lbfgs")
    )
    # How many gradients L-BFGS needs to get where IMEX ends; never, if it ends lower.
    matching = [
        next((n + 1 for n, value in enumerate(ours) if value >= theirs[-1] - 1e-4), np.inf)
        for ours, theirs in zip(lbfgs, imex, strict=True)
    ]
    cells = [
        f"{np.median([h[-1] for h in runs]):.4f} in {np.median([len(h) for h in runs]):.0f}"
        for runs in (imex, lbfgs)
    ]
    print(f"| {name} | {cells[0]} | {cells[1]} | {np.median(matching):.0f} |", flush=True)


if __name__ == "__main__":
    print(f"Medians over {GUESSES} guesses of the objective, and of the number of gradients")
    print("| Model | IMEX | L-BFGS | L-BFGS matches IMEX after |\n|---|---|---|---|")
    for kind in known.STEPS:
        compare(kind, known.config(kind) | {"model": known.model(kind)})
    for run in sys.argv[1:]:
        compare(run, run)
