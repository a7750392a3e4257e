"""A pool of actors that follows the cluster's size, replaces the dead and retries their work.

Ray's own pool keeps handing work to dead actors, and its retries know no time limit.
"""

import bisect
import logging
import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from threadpoolctl import ThreadpoolController

from distopt.actors.cluster import Death, get, live_nodes
from distopt.errors import DistoptError, blame
from distopt.systems.jobs import Failure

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
class Call:
    """One call of an actor's `method`. Those with the lowest `rank` are handed out first.

    `limit` gives the seconds that it may take, and `failed_on` lists the nodes where it failed.
    """

    key: Any
    method: str
    arguments: tuple[Any, ...]
    limit: Callable[[], float] = lambda: math.inf
    rank: int = 0
    failed_on: list[str] = field(default_factory=list)


class Workers(ABC):
    """A queue of calls, and whatever carries them out."""

    def __init__(self, name: str, resources: "Resources") -> None:
        self._name, self.resources = name.lower(), resources
        self._queue: deque[Call] = deque()

    def submit(self, call: Call) -> None:
        if self._queue and call.rank < self._queue[-1].rank:
            bisect.insort(self._queue, call, key=lambda each: each.rank)
        else:
            self._queue.append(call)

    @property
    def busy(self) -> bool:
        """Whether any call is still to be answered."""
        return bool(self._queue)

    @abstractmethod
    def poll(self) -> list[tuple[Any, Any]]:
        """Waits for a moment. Returns each finished call's key, with its answer or `Failure`."""

    def cancel(self) -> None:
        """Gives up all unanswered calls."""
        self._queue.clear()

    def close(self) -> None:
        self.cancel()

    def answers(self) -> Iterator[tuple[Any, Any]]:
        """Polls until all calls are answered. The caller may submit more in between."""
        try:
            while self.busy:
                yield from self.poll()
        finally:
            self.cancel()

    def _retries(self, call: Call, answer: Any, failures: int) -> bool:
        """Puts a call back into the queue, if it has crashed and may be tried again."""
        if isinstance(answer, Failure) and answer.retry and failures <= self.resources.retries:
            log.warning("A %s's work failed, and is tried again. %s", self._name, answer.cause)
            self._queue.appendleft(call)
            return True
        return False


class InProcess(Workers):
    """Carries out the calls on one plain object in this process, where a debugger can follow."""

    def __init__(self, worker: Worker, resources: "Resources") -> None:
        super().__init__(type(worker).__name__, resources)
        self._worker, self._threads = worker, ThreadpoolController()

    def poll(self) -> list[tuple[Any, Any]]:
        call = self._queue.popleft()
        with self._threads.limit(limits=1):  # as in an actor, so that sums round alike
            answer = getattr(self._worker, call.method)(*call.arguments)
        call.failed_on.append("")
        return [] if self._retries(call, answer, len(call.failed_on)) else [(call.key, answer)]


@dataclass
class _Member:
    handle: Any
    node: str = ""
    call: Call | None = None
    since: float = 0.0


class Pool(Workers):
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

        super().__init__(shell.__name__, resources)
        self._remote: Any = ray.remote(**options)(shell)
        self._size = size
        self._settings = ray.put(ray.cloudpickle.dumps(settings))
        self._idle: deque[_Member] = deque()
        self._awaited: dict[Any, _Member] = {}  # those without a call are starting
        self._failed_starts = 0
        # When it last returned from a poll, looked at the cluster, and had an actor to work with.
        self._polled = self._looked = self._worked = -math.inf
        self._grow()

    def submit(self, call: Call) -> None:
        if time.monotonic() > self._polled + _TICK and not self.busy:
            self._check_idle()
            self._looked = self._worked = time.monotonic()
        super().submit(call)

    @property
    def busy(self) -> bool:
        return bool(self._queue or self._running())

    def poll(self) -> list[tuple[Any, Any]]:
        import ray

        self._dispatch()
        ready, _ = ray.wait(list(self._awaited), timeout=_TICK)
        ended = [self._receive(reference) for reference in ready]
        if (now := time.monotonic()) > self._looked + _TICK:
            if self._idle or self._running() or any(ended):
                self._worked = now
            self._check_waiting(self._looked - self._worked, now - self._worked)
            ended += self._stop_overdue(now)
            self._grow()
            self._looked = now
        answers = [
            (call.key, answer)
            for member, call, answer in filter(None, ended)
            if not (isinstance(answer, Failure) and self._tries_again(member, call, answer))
        ]
        self._dispatch()  # before the caller takes its time
        self._polled = time.monotonic()
        return answers

    def cancel(self) -> None:
        import ray

        super().cancel()
        self._polled = -math.inf
        for reference in self._running():
            ray.kill(self._awaited.pop(reference).handle)

    def close(self) -> None:
        import ray

        for member in (*self._idle, *self._awaited.values()):
            ray.kill(member.handle)
        self._idle.clear()
        self._awaited.clear()

    def _running(self) -> list[Any]:
        return [reference for reference, member in self._awaited.items() if member.call]

    def _grow(self) -> None:
        for _ in range(max(1, self._size()) - len(self._idle) - len(self._awaited)):
            self._await_start(_Member(self._remote.remote()))

    def _await_start(self, member: _Member) -> None:
        self._awaited[member.handle.start.remote(self._settings)] = member

    def _check_idle(self) -> None:
        """An actor that died while idle must not be held against the next call."""
        while self._idle:
            self._await_start(self._idle.pop())

    def _dispatch(self) -> None:
        while self._queue and self._idle:
            member = self._idle.popleft()
            member.call, member.since = self._queue.popleft(), time.monotonic()
            method = getattr(member.handle, member.call.method)
            self._awaited[method.remote(*member.call.arguments)] = member

    def _receive(self, reference: Any) -> tuple[_Member, Call, Any] | None:
        import ray

        member = self._awaited.pop(reference)
        call, member.call = member.call, None
        try:
            answer = get(reference)
        except Death as death:
            ray.kill(member.handle)
            self._check_idle()
            self._failed_starts += call is None
            if self._failed_starts > _FAILED_STARTS * max(1, self._size()) + len(self._awaited):
                raise DistoptError(f"No {self._name} could be started. {death}") from None
            self._grow()
            answer = Failure(f"Its process died. {death.reason}".strip(), retry=True)
        except BaseException:
            ray.kill(member.handle)
            raise
        else:
            self._idle.append(member)
            if call is None:
                member.node, self._failed_starts = answer, 0
        return (member, call, answer) if call else None

    def _stop_overdue(self, now: float) -> list[tuple[_Member, Call, Any] | None]:
        import ray

        ended: list[tuple[_Member, Call, Any] | None] = []
        for reference, member in list(self._awaited.items()):
            call = member.call
            if call and now - member.since > call.limit() and ray.wait([reference], timeout=0)[1]:
                ray.kill(self._awaited.pop(reference).handle)
                cause = f"It gave no answer within {call.limit():.0f} s (resources.timeout)."
                ended.append((member, call, Failure(cause, retry=True)))
        return ended

    def _tries_again(self, member: _Member, call: Call, failure: Failure) -> bool:
        """A node that has left the cluster took the call with it, which is not the call's fault."""
        call.failed_on.append(member.node)
        nodes = live_nodes()
        return self._retries(call, failure, sum(node in nodes for node in call.failed_on))

    def _check_waiting(self, before: float, waited: float) -> None:
        if waited > self.resources.wait:
            raise DistoptError(
                f"No {self._name} could start for {waited:.0f} s: the cluster has no free core, "
                "or GPU if one is needed. Add a node or raise resources.wait, then run the same "
                "command again."
            )
        if before < _QUIET <= waited:
            log.warning("Waiting for the cluster to have room for a %s.", self._name)
