"""Starts a private Ray on this machine, or joins the user's."""

import importlib
import logging
import os
import secrets
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

from distopt.actors.machine import object_store_bytes, usable_cpus
from distopt.errors import DistoptError, InputError

_MAX_FOLDER = 43  # bytes; Ray's socket paths must fit into 107
_ON_A_NODE = (
    "Run distopt on a machine of the Ray cluster, with the address 'auto' or the head's HOST:PORT."
)

# For each open block, outermost first: what `kept` holds for a later call.
_spares: list[dict[Hashable, Any]] = []


@contextmanager
def cluster(address: str | None = None, cpus: int | None = None) -> Iterator[None]:
    """Provides Ray within a block: the caller's, the one at `address`, or a private one.

    The private one listens on loopback only. Wrap several distopt calls in one block to start Ray
    and its optimizers once.

    Args:
        address: The address of a Ray cluster to join.
        cpus: The cores of a private Ray. By default, it has all that this process may use.

    Raises:
        InputError: If the address cannot be joined, or another Ray is running already.

    Example:
        >>> with distopt.cluster():
        ...     results = [distopt.optimize("runs/quick", duration=time) for time in (1.5, 1.8)]
    """
    import ray

    with ExitStack() as stack:
        if ray.util.client.ray.is_connected():
            raise InputError(f"This script is a remote client of Ray. {_ON_A_NODE}")
        if ray.is_initialized():
            if address:
                raise InputError(
                    f"Ray is already running in this process, so {address!r} cannot be joined. "
                    "Leave out the address, or call ray.shutdown() first."
                )
        elif address:
            if address.startswith(("ray://", "http")):
                raise InputError(f"{address!r} is for remote clients. {_ON_A_NODE}")
            try:
                _start(stack, address=address)
            except (ConnectionError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"No Ray cluster could be joined at {address!r}: {error}"
                ) from None
        else:
            stack.enter_context(loopback_only())
            # By default, Ray's workers give way to every other process on the machine.
            niceness = {"RAY_worker_niceness": os.environ.get("RAY_worker_niceness", "0")}  # noqa: SIM112
            stack.enter_context(mock.patch.dict(os.environ, niceness))
            folder = stack.enter_context(_short_folder())
            _start(
                stack,
                address="local",
                num_cpus=cpus or usable_cpus(),
                object_store_memory=object_store_bytes(),
                include_dashboard=False,
                resources={"TPU": 0},  # or Ray asks a cloud metadata service for them
                _temp_dir=folder,
            )
        _spares.append({})
        stack.callback(lambda: [spare.close() for spare in _spares.pop().values()])
        yield


@contextmanager
def loopback_only() -> Iterator[None]:
    """Keeps any Ray started within the block off the network.

    A default Ray listens on every interface, and its dashboard process asks cloud metadata
    services where it runs even when switched off. It also starts an autoscaler, which has nothing
    to do here. Private parts of Ray are patched here.
    """
    from ray._private import node, ray_constants

    variables = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this selects loopback
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }
    try:
        with (
            mock.patch.dict(os.environ, variables),
            # Ray read the first variable when it was imported.
            mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
            without_dashboard(),
            mock.patch.object(node.Node, "start_monitor", lambda self: None),
        ):
            _reread_authentication()
            yield
    finally:
        _reread_authentication()


def without_dashboard() -> AbstractContextManager[Any]:
    """A context within which Ray starts no dashboard process. It patches a private part of Ray."""
    return mock.patch("ray._private.services.start_api_server", lambda *_, **__: (None, None))


def _reread_authentication() -> None:
    """Makes Ray read its authentication mode and token from the environment again."""
    core = importlib.import_module("ray._raylet")
    core.Config.initialize("")
    core.AuthenticationTokenLoader.instance().reset_cache()


def live_nodes() -> dict[str, dict[str, float]]:
    """The resources of each live machine in the Ray cluster, by its node id."""
    import ray

    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


@contextmanager
def kept(key: Hashable, make: Callable[[], Any]) -> Iterator[Any]:
    """Provides a group of actors from `make`, or reuses that of an earlier block with this `key`.

    An actor takes seconds to start, so the group's `close` method is called only when the outermost
    `cluster` block ends. That suits only actors that reserve nothing.
    """
    spares = _spares[0] if _spares else {}
    actors = spares.pop(key, None) or make()
    try:
        yield actors
        if _spares:  # not after an error
            actors, spares[key] = spares.get(key), actors
    finally:
        if actors:
            actors.close()


@dataclass(frozen=True)
class Shared:
    """A large value that many calls need. With Ray, it goes to each node only once."""

    _identity: str
    _content: Any = field(compare=False)
    _in_ray: bool

    @classmethod
    def of(cls, value: Any, in_ray: bool) -> "Shared":
        if in_ray:
            import ray

            value = ray.put(value)
        return cls(secrets.token_hex(8), value, in_ray)

    def get(self) -> Any:
        return get(self._content) if self._in_ray else self._content


class Death(DistoptError):
    """The error that a Ray actor or its machine has died, or that its answer was lost."""

    def __init__(self, error: Exception) -> None:
        super().__init__(
            f"A Ray worker died. Stored results are safe, and the same command resumes.\n{error}"
        )
        starved = type(error).__name__ == "OutOfMemoryError"
        self.reason = "Its node ran out of memory." if starved else ""


def get(reference: Any) -> Any:
    """Waits for an actor's answer. A `DistoptError` from the actor is raised here unwrapped."""
    import ray

    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, DistoptError):
            raise error.cause from None
        raise
    except ray.exceptions.RayError as error:
        raise Death(error) from None


def _start(stack: ExitStack, **options: Any) -> None:
    """Starts Ray until the stack closes. Meanwhile SIGTERM unwinds as Ctrl-C does."""
    import ray

    handler = signal.getsignal(signal.SIGTERM) or signal.SIG_DFL
    is_main = threading.current_thread() is threading.main_thread()
    if is_main:
        stack.callback(signal.signal, signal.SIGTERM, handler)
    stack.callback(ray.shutdown)
    ray.init(logging_level=logging.ERROR, **options)
    if is_main:  # Ray's own handler exits with a stack dump
        signal.signal(
            signal.SIGTERM, signal.default_int_handler if handler == signal.SIG_DFL else handler
        )


@contextmanager
def _short_folder() -> Iterator[str]:
    fits = len(os.fsencode(tempfile.gettempdir())) + len("/distopt-12345678") <= _MAX_FOLDER
    folder = tempfile.mkdtemp(prefix="distopt-", dir=None if fits else "/tmp")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
