"""A pool of actors that follows the cluster's size, replaces the dead and retries their work.

Ray's own pool keeps handing work to dead actors, and its retries know no time limit.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from distopt.actors.cluster import Death, get, live_nodes
from distopt.errors import DistoptError, blame
from distopt.systems.sampling import Failure

if TYPE_CHECKING:  # the config would double the time that a sampler takes to import distopt
    from distopt.config.schema import Resources

log = logging.getLogger("distopt")

_TICK = 0.5  # seconds between looks at the cluster's size and at the clock
_QUIET = 30  # seconds of waiting for a first actor before the log says so
_FAILED_STARTS = 4  # for each actor, in a row


class Worker:
    """What a pool's actors have in common."""

    def start(self, pickled: bytes) -> str:
        """Takes on the pool's settings as attributes. Returns the id of its node."""
        import ray

        try:
            if not vars(self):
                vars(self).update(ray.cloudpickle.loads(pickled))
        except Exception as error:
            raise DistoptError(
                f"The system could not be loaded on a worker ({blame(error)}). Every node needs "
                "the same packages as the driver."
            ) from None
        self.prepare()
        return ray.get_runtime_context().get_node_id()

    def prepare(self) -> None:
        """Raises if this worker cannot do its job."""


@dataclass
class Task:
    """One call. `limit` gives the seconds that it may take; `failed_on` lists nodes."""

    key: Any
    arguments: tuple[Any, ...]
    limit: Callable[[], float] = lambda: math.inf
    failed_on: list[str] = field(default_factory=list)


@dataclass
class _Member:
    handle: Any
    node: str = ""
    task: Task | None = None
    since: float = 0.0


class Pool:
    """Keeps `size()` actors of the class `shell`, with Ray's `options`.

    Actors get work once they have started, so one that waits for a core delays nothing.
    """

    def __init__(
        self,
        shell: type[Worker],
        settings: dict[str, Any],
        size: Callable[[], int],
        resources: "Resources",
        **options: Any,
    ) -> None:
        import ray

        self._remote: Any = ray.remote(**options)(shell)
        self._name, self._size, self.resources = shell.__name__.lower(), size, resources
        self._settings = ray.put(ray.cloudpickle.dumps(settings))
        self._idle: deque[_Member] = deque()
        self._awaited: dict[Any, _Member] = {}  # those without a task are starting
        self._failed_starts = 0
        self._grow()

    def run(self, method: str, queue: deque[Task]) -> Iterator[tuple[Any, Any]]:
        """Calls `method` for each task, and yields its key with its answer or its `Failure`.

        Answers come as they finish. The caller may add to the queue between them.
        """
        import ray

        self._call_roll()
        looked = worked = time.monotonic()
        try:
            while queue or self._busy():
                self._dispatch(method, queue)
                ready, _ = ray.wait(list(self._awaited), timeout=_TICK)
                ended = [self._receive(reference) for reference in ready]
                if (now := time.monotonic()) > looked + _TICK:
                    worked = now if self._idle or self._busy() or any(ended) else worked
                    self._check_waiting(looked - worked, now - worked)
                    ended += self._stop_overdue(now)
                    self._grow()
                    looked = now
                for member, task, answer in filter(None, ended):
                    if isinstance(answer, Failure) and self._may_retry(member, task, answer):
                        queue.appendleft(task)
                    else:
                        self._dispatch(method, queue)  # before the caller takes its time
                        yield task.key, answer
        finally:
            queue.clear()
            for reference in self._busy():
                ray.kill(self._awaited.pop(reference).handle)

    def close(self) -> None:
        import ray

        for member in (*self._idle, *self._awaited.values()):
            ray.kill(member.handle)
        self._idle.clear()
        self._awaited.clear()

    def _busy(self) -> list[Any]:
        return [reference for reference, member in self._awaited.items() if member.task]

    def _grow(self) -> None:
        for _ in range(max(1, self._size()) - len(self._idle) - len(self._awaited)):
            self._await_start(_Member(self._remote.remote()))

    def _await_start(self, member: _Member) -> None:
        self._awaited[member.handle.start.remote(self._settings)] = member

    def _call_roll(self) -> None:
        """An actor that died while idle must not be held against the next task."""
        while self._idle:
            self._await_start(self._idle.pop())

    def _dispatch(self, method: str, queue: deque[Task]) -> None:
        while queue and self._idle:
            member = self._idle.popleft()
            member.task, member.since = queue.popleft(), time.monotonic()
            self._awaited[getattr(member.handle, method).remote(*member.task.arguments)] = member

    def _receive(self, reference: Any) -> tuple[_Member, Task, Any] | None:
        import ray

        member = self._awaited.pop(reference)
        task, member.task = member.task, None
        try:
            answer = get(reference)
        except Death as death:
            ray.kill(member.handle)
            self._call_roll()
            self._failed_starts += task is None
            if self._failed_starts > _FAILED_STARTS * max(1, self._size()) + len(self._awaited):
                raise DistoptError(f"No {self._name} could be started. {death}") from None
            self._grow()
            answer = Failure(f"Its process died. {death.reason}".strip(), retry=True)
        except BaseException:
            ray.kill(member.handle)
            raise
        else:
            self._idle.append(member)
            if task is None:
                member.node, self._failed_starts = answer, 0
        return (member, task, answer) if task else None

    def _stop_overdue(self, now: float) -> list[tuple[_Member, Task, Any] | None]:
        import ray

        ended: list[tuple[_Member, Task, Any] | None] = []
        for reference, member in list(self._awaited.items()):
            task = member.task
            if task and now - member.since > task.limit() and ray.wait([reference], timeout=0)[1]:
                ray.kill(self._awaited.pop(reference).handle)
                cause = f"It gave no answer within {task.limit():.0f} s (resources.timeout)."
                ended.append((member, task, Failure(cause, retry=True)))
        return ended

    def _may_retry(self, member: _Member, task: Task, failure: Failure) -> bool:
        """A node that has left the cluster took the task with it, which is not the task's fault."""
        task.failed_on.append(member.node)
        nodes = live_nodes()
        again = failure.retry and sum(n in nodes for n in task.failed_on) <= self.resources.retries
        if again:
            log.warning("A %s's work failed, and is tried again. %s", self._name, failure.cause)
        return again

    def _check_waiting(self, before: float, waited: float) -> None:
        if waited > self.resources.wait:
            raise DistoptError(
                f"No {self._name} could start for {waited:.0f} s: the cluster has no free core, "
                "or GPU if one is needed. Add a node or raise resources.wait, then run the same "
                "command again."
            )
        if before < _QUIET <= waited:
            log.warning("Waiting for the cluster to have room for a %s.", self._name)
