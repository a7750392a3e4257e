"""Chooses the frames of a segment that are kept as restart snapshots."""

import numpy as np

from distopt.arrays import Integers
from distopt.markov.labels import UNASSIGNED
from distopt.systems.base import Replicas, join_replicas

_SAVED_PER_LABEL = 32
_FRAMES_BEFORE_THINNING = 32


class Reservoir:
    """A random sample of frames to restart from, spread over the labels, up to `most` in all.

    It takes one frame of each label first, then a second of each, and so on.

    Frames are drawn evenly from a state's visits, not from its entries, so that restarts from
    them behave like the trajectories that they stand for.
    """

    def __init__(self, most: int, empty: Replicas, rng: np.random.Generator) -> None:
        self._most = most
        self._rng = rng
        self._replicas = [empty]
        self._lots = [np.empty(0)]
        self._labels: list[Integers] = [np.empty(0, np.int32)]
        self._places: list[Integers] = [np.empty(0, int)]

    def offer(self, replicas: Replicas, labels: Integers, frame: int) -> None:
        """Adds one `frame`'s replicas as candidates, with the number of each one's label."""
        if not self._most:
            return
        self._replicas.append(replicas.copy())
        self._lots.append(self._rng.random(len(labels)))
        self._labels.append(labels)
        self._places.append(frame * len(labels) + np.arange(len(labels)))
        if len(self._lots) > _FRAMES_BEFORE_THINNING:
            self.thin()

    def thin(self) -> tuple[Replicas, Integers, Integers]:
        """The replicas that are kept, their labels, and their places among all frames' replicas."""
        lots = np.concatenate(self._lots)
        labels = np.concatenate(self._labels)
        order = np.argsort(lots)
        order = order[np.argsort(labels[order], kind="stable")]
        ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
        eligible = (ranks < _SAVED_PER_LABEL) & (labels[order] != UNASSIGNED)
        order = order[eligible]
        ranks = ranks[eligible]
        kept = order[np.lexsort((lots[order], ranks))[: self._most]]
        self._replicas = [join_replicas(self._replicas)[kept]]
        self._lots = [lots[kept]]
        self._labels = [labels[kept]]
        self._places = [np.concatenate(self._places)[kept]]
        return self._replicas[0], self._labels[0], self._places[0]
