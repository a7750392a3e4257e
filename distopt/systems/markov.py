"""A system that samples a Markov model. Its true yields are known, so it tests whole campaigns."""

from collections.abc import Iterator, Sequence

import numpy as np

from distopt.arrays import whole_steps
from distopt.errors import InputError
from distopt.markov.labels import Label, select
from distopt.markov.model import Model
from distopt.systems.base import Replicas, Segment, System


class MarkovSystem(System):
    batch_size = 1024

    def __init__(self, model: Model) -> None:
        self.model = model
        self.parameters = model.parameters
        self.targets = model.targets
        self.frame_time = model.lag

    def initial(self, count: int, rng: np.random.Generator) -> Replicas:
        weights = np.array([self.model.start.get(state, 0.0) for state in self.model.states])
        if not weights.any():
            raise InputError("A model needs a `start` distribution to be simulated.")
        return rng.choice(len(weights), count, p=weights / weights.sum())

    def advance(self, replicas: Replicas, segment: Segment) -> Iterator[Replicas]:
        jumps = whole_steps(segment.frame_time, self.model.lag, "The frame time", "the model's lag")
        rng = segment.stream.generator()
        current = None
        for values in segment.schedule:
            if current is None or (values != current).any():
                current = values
                transition = self.model.matrices(values).to_scipy()[0]
                # Row i's cumulative probabilities run from i to i + 1.
                thresholds = np.cumsum(transition.data)
            for _ in range(jumps):
                entry = np.searchsorted(thresholds, replicas + rng.random(len(replicas)), "right")
                entry = entry.clip(transition.indptr[replicas], transition.indptr[replicas + 1] - 1)
                replicas = transition.indices[entry].astype(np.int64)
            yield replicas

    def label(self, replicas: Replicas) -> Sequence[Label]:
        return [self.model.states[i] for i in replicas.tolist()]

    def load(self, source: str) -> Replicas | None:
        matches = np.flatnonzero(select(self.model.states, [source], self.targets))
        return matches if len(matches) else None

    def describe(self) -> str:
        return f"a Markov chain of {len(self.model.states)} states"
