"""A pool of actors that follows the cluster's size, replaces the dead and retries their work.

Ray's own pool keeps handing work to dead actors, and its retries know no time limit.
"""

import bisect
import logging
import math
import socket
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from threadpoolctl import ThreadpoolController

from distopt.actors.cluster import Death, get, live_nodes
from distopt.actors.hosts import Health, Host, in_words
from distopt.actors.machine import use_one_thread
from distopt.actors.places import Nodes, Place
from distopt.actors.shipping import Parcel
from distopt.errors import DistoptError, blame
from distopt.systems.jobs import Failure

if TYPE_CHECKING:  # the config would double the time that a sampler takes to import distopt
    from distopt.config.schema import Resources

log = logging.getLogger("distopt")

_TICK = 0.5  # seconds between looks at the cluster's size and at the clock
_QUIET = 30  # seconds of waiting for a first actor before the log says so
_SETTLED = 10  # seconds without a change, after which the log stops waiting for more actors
_FAILED_STARTS = 4  # for each actor, in a row
_REPLACEMENTS = 2  # of actors without a GPU, on a host where nothing succeeds in between


class NoRoomError(DistoptError):
    """No actor could start for as long as `resources.wait` allows."""


class Worker:
    """The base class of a pool's actors."""

    def start(self, settings: Parcel) -> tuple[Host, list[str], DistoptError | None]:
        """Sets the actor up, with the `settings` as its attributes.

        Returns its host, its GPUs, and the error that makes it unfit for work, if any.
        """
        import ray

        host = Host(ray.get_runtime_context().get_node_id(), socket.gethostname())
        gpus = [*map(str, ray.get_gpu_ids())]
        if vars(self):  # the pool asks again to see whether it is alive
            return host, gpus, None
        use_one_thread()
        try:
            vars(self).update(settings.open())
            self.prepare(has_gpu=bool(gpus))
        except DistoptError as error:
            return host, gpus, error
        except Exception as error:
            cause = (
                f"The system could not be loaded on {host.name} ({blame(error)}). Every machine "
                "needs the same packages as the driver, and resources.ship must list your other "
                "files."
            )
            return host, gpus, DistoptError(cause)
        return host, gpus, None

    def prepare(self, has_gpu: bool) -> None:
        """Raises if this worker cannot do its job."""


@dataclass(eq=False)
class Call:
    """One call of an actor's `method`. Those with the lowest `rank` are handed out first.

    `limit` gives the seconds that it may take, and `failures` says where it failed, and why.
    """

    key: Any
    method: str
    arguments: tuple[Any, ...]
    limit: Callable[[], float] = lambda: math.inf
    rank: int = 0
    failures: list[tuple[Host, str]] = field(default_factory=list)


class Workers(ABC):
    """A queue of calls. Subclasses carry them out in this process or on Ray actors."""

    def __init__(self, name: str, resources: "Resources") -> None:
        self._name = name.lower()
        self.resources = resources
        self._queue: deque[Call] = deque()

    def submit(self, call: Call) -> None:
        if self._queue and call.rank < self._queue[-1].rank:
            bisect.insort(self._queue, call, key=lambda queued: queued.rank)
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
        """Yields each call's key and answer until none is left. More may be submitted meanwhile."""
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
        self._worker = worker
        self._threads = ThreadpoolController()

    def poll(self) -> list[tuple[Any, Any]]:
        call = self._queue.popleft()
        with self._threads.limit(limits=1):  # as in an actor, so that sums round alike
            answer = getattr(self._worker, call.method)(*call.arguments)
        call.failures.append((Host(), ""))
        return [] if self._retries(call, answer, len(call.failures)) else [(call.key, answer)]


@dataclass(eq=False)
class _Member:
    handle: Any
    place: Place
    host: Host = field(default_factory=Host)
    gpus: list[str] = field(default_factory=list)
    call: Call | None = None
    since: float = 0.0


class Pool(Workers):
    """A pool of Ray actors of the class `shell`, which replaces those that fail.

    It keeps an actor, with Ray's `options`, in each place that `places` gives for the nodes in use.
    Actors get work once they have started, so one that waits for a core delays nothing. One that
    has failed is replaced, since a process is useless after an error of its GPU, and its work goes
    to another host if there is one. With `announce`, the log says where the actors are.
    """

    def __init__(
        self,
        shell: type[Worker],
        settings: dict[str, Any],
        places: Callable[[Nodes], list[Place]],
        resources: "Resources",
        announce: bool = False,
        **options: Any,
    ) -> None:
        import ray

        super().__init__(shell.__name__, resources)
        self._remote: Any = ray.remote(**options)(shell)
        self._places = places
        self._cores = options.get("num_cpus", 0)
        self._health = Health()
        self._streaks = Counter[Host]()
        self._wanted = Counter[Place]()
        self._usable: set[str] = set()  # the nodes that could hold an actor
        self._announces = announce
        self._announced = ""
        self._seen = ("", 0.0)
        self._settings = ray.put(Parcel.of(settings))
        self._idle: deque[_Member] = deque()
        self._awaited: dict[Any, _Member] = {}  # those without a call are starting
        self._failed_starts = 0
        # When it last returned from a poll, looked at the cluster, and had an actor to work with.
        self._polled = self._looked = self._worked = -math.inf
        self._grow()

    def submit(self, call: Call) -> None:
        if time.monotonic() > self._polled + _TICK and not self.busy:
            self._check_idle()
            self._worked = time.monotonic()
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
            self._announce(now)
            self._looked = now
        answers = [
            (call.key, answer)
            for call, answer in filter(None, ended)
            if not self._retries(call, answer, self._own_failures(call))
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
        """Starts an actor on each core or GPU that should have one, and ends idle surplus ones."""
        import ray

        aside = self._health.set_aside
        nodes = {id: resources for id, resources in live_nodes().items() if id not in aside}
        self._wanted = Counter(self._places(nodes))
        needs = {"CPU": self._cores, "GPU": min(place.gpus for place in self._wanted)}
        self._usable = {
            id for id, has in nodes.items() if all(has.get(k, 0) >= n for k, n in needs.items())
        }
        missing = self._wanted - Counter(
            self._awaited[reference].place for reference in self._running()
        )
        starting = {member: key for key, member in self._awaited.items() if not member.call}
        for member in (*self._idle, *starting):
            if missing[member.place] and member.host.id not in aside:
                missing[member.place] -= 1
                continue
            ray.kill(member.handle)
            if member in starting:
                del self._awaited[starting[member]]
            else:
                self._idle.remove(member)
        for place in missing.elements():
            node = place.node or (f"!in({','.join(sorted(aside))})" if aside else "")
            selector = {"ray.io/node-id": node} if node else None
            handle = self._remote.options(label_selector=selector, num_gpus=place.gpus).remote()
            self._await_start(_Member(handle, place))

    def _announce(self, now: float) -> None:
        """Logs the actors' hosts and GPUs, whenever those have changed and then settled."""
        members = [*self._idle, *self._awaited.values()]
        hosts = in_words((member.host, member.gpus) for member in members if member.host.id)
        if hosts != self._seen[0]:
            self._seen = hosts, now
        settled = all(member.host.id for member in members) or now > self._seen[1] + _SETTLED
        if self._announces and settled and hosts and hosts != self._announced:
            log.info("%ss: %s.", self._name.capitalize(), hosts)
            self._announced = hosts

    def _await_start(self, member: _Member) -> None:
        self._awaited[member.handle.start.remote(self._settings)] = member

    def _check_idle(self) -> None:
        """Pings the idle actors, so that one that died meanwhile is not blamed on the next call."""
        while self._idle:
            self._await_start(self._idle.pop())

    def _dispatch(self) -> None:
        for member in list(self._idle):
            call = next(
                (queued for queued in self._queue if self._suits(queued, member.host)), None
            )
            if call and self._wanted[member.place] and member.host.id in self._usable:
                self._idle.remove(member)
                self._queue.remove(call)
                member.call = call
                member.since = time.monotonic()
                self._awaited[getattr(member.handle, call.method).remote(*call.arguments)] = member

    def _suits(self, call: Call, host: Host) -> bool:
        """Whether a call may run on a host.

        It goes back to a host where it has failed only if no other has a working actor.
        """
        tried = {failed_on.id for failed_on, _ in call.failures}
        if host.id not in tried:
            return True
        hosts = {member.host.id for member in (*self._idle, *self._awaited.values())}
        return not (hosts & self._usable) - tried

    def _receive(self, reference: Any) -> tuple[Call, Any] | None:
        import ray

        member = self._awaited.pop(reference)
        call = member.call
        member.call = None
        try:
            answer = get(reference)
        except Death as death:
            self._check_idle()
            self._failed_starts += call is None
            if self._failed_starts > _FAILED_STARTS * self._wanted.total() + len(self._awaited):
                ray.kill(member.handle)
                raise DistoptError(f"No {self._name} could be started. {death}") from None
            cause = f"Its process died. {death.reason}".strip()
            return self._fail(member, call, Failure(cause, retry=True), is_gone=True)
        except BaseException:
            ray.kill(member.handle)
            raise
        if isinstance(answer, Failure):
            return self._fail(member, call, answer, is_gone=False)
        if call:
            self._health.succeeded(member.host, call.failures)
            del self._streaks[member.host]
        else:
            member.host, member.gpus, unfit = answer
            self._failed_starts = 0
            if unfit:
                self._turn_away(member, unfit)
                return None
        self._idle.append(member)
        return (call, answer) if call else None

    def _fail(
        self, member: _Member, call: Call | None, failure: Failure, is_gone: bool
    ) -> tuple[Call, Any] | None:
        import ray

        self._streaks[member.host] += 1
        # A mistake in the user's code fails everywhere, and should not wait for many new processes.
        may_help = bool(member.gpus) or self._streaks[member.host] <= _REPLACEMENTS
        if is_gone or (failure.retry and may_help):
            ray.kill(member.handle)
            self._grow()
        else:
            self._idle.append(member)
        if not call:
            return None
        call.failures.append((member.host, failure.cause))
        return call, replace(
            failure, cause=f"{failure.cause.rstrip('.')}. It ran on {member.host.name}."
        )

    def _turn_away(self, member: _Member, error: DistoptError) -> None:
        """Ends an actor that failed its start-up check, and sets its host aside.

        If no other host is left, it raises the `error`.
        """
        import ray

        ray.kill(member.handle)
        if not self._usable - {member.host.id}:
            raise error
        self._health.exclude(member.host, str(error))
        self._grow()

    def _stop_overdue(self, now: float) -> list[tuple[Call, Any] | None]:
        import ray

        ended = []
        for reference, member in list(self._awaited.items()):
            call = member.call
            if call and now - member.since > call.limit() and ray.wait([reference], timeout=0)[1]:
                cause = f"It gave no answer within {call.limit():.0f} s (resources.timeout)."
                del self._awaited[reference]
                ended.append(self._fail(member, call, Failure(cause, retry=True), is_gone=True))
        return ended

    def _own_failures(self, call: Call) -> int:
        """How often a call has failed, not counting hosts that have left or were set aside."""
        return sum(host.id in self._usable for host, _ in call.failures)

    def _check_waiting(self, before: float, waited: float) -> None:
        if waited > self.resources.wait:
            raise NoRoomError(
                f"No {self._name} could start for {waited:.0f} s: no machine has a free core, or "
                "GPU if one is needed. Add a machine or raise resources.wait, then run the same "
                "command again."
            )
        if before < _QUIET <= waited:
            log.warning(
                "Waiting up to resources.wait for a machine with room for a %s.", self._name
            )
