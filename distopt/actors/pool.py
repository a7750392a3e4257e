"""Hands work to whichever actor is free."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from distopt.actors.cluster import get


class Pool:
    """Actors get work once they have started, so one that waits for a core delays nothing."""

    def __init__(self, handles: Sequence[Any]) -> None:
        self.handles = list(handles)
        self._starting = {handle.__ray_ready__.remote(): handle for handle in handles}
        self._idle: deque[Any] = deque()

    def run(
        self, method: str, queue: deque[tuple[Any, tuple[Any, ...]]]
    ) -> Iterator[tuple[Any, Any]]:
        """Calls `method` for each (key, arguments) in `queue`, and yields (key, answer).

        Answers come as they finish. The caller may add to the queue between them.
        """
        import ray

        running: dict[Any, tuple[Any, Any]] = {}
        try:
            while queue or running:
                while queue and self._idle:
                    handle, (key, arguments) = self._idle.popleft(), queue.popleft()
                    running[getattr(handle, method).remote(*arguments)] = handle, key
                (done,), _ = ray.wait([*self._starting, *running], num_returns=1)
                if done in self._starting:
                    self._idle.append(self._starting.pop(done))
                    get(done)
                else:
                    handle, key = running.pop(done)
                    self._idle.append(handle)
                    yield key, get(done)
        finally:
            self._idle.extend(handle for handle, _ in running.values())
