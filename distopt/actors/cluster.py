"""Starts a private Ray on this machine, or joins the user's."""

import logging
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from distopt.errors import DistoptError, InputError

# Ray caches the token that it first reads, so one serves every start in this process.
_TOKEN = secrets.token_hex(32)
_MAX_FOLDER = 43  # bytes; Ray's socket paths must fit into 107

# For each open block, outermost first: idle actors that a later call may take, by kind and number.
_spares: list[dict[tuple[type, int], list[Any]]] = []


@contextmanager
def cluster(address: str | None = None, cpus: int | None = None) -> Iterator[None]:
    """Provides Ray within the block: the caller's, the one at `address`, or a private one.

    The private one listens on loopback only, and uses `cpus` cores, by default all that this
    process may use. Wrap several distopt calls in one block to start Ray and its optimizers once.
    """
    import ray

    with ExitStack() as stack:
        if ray.is_initialized():
            if address:
                raise InputError(
                    f"Ray is already running in this process, so {address!r} cannot be joined. "
                    "Leave out the address, or call ray.shutdown() first."
                )
        elif address:
            stack.callback(ray.shutdown)
            try:
                ray.init(address=address, logging_level=logging.ERROR)
            except (ConnectionError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"No Ray cluster could be joined at {address!r}: {error}"
                ) from None
        else:
            stack.enter_context(loopback_only())
            folder = stack.enter_context(_short_folder())
            stack.callback(ray.shutdown)
            ray.init(
                address="local",
                num_cpus=cpus or _usable_cpus(),
                include_dashboard=False,
                resources={"TPU": 0},  # or Ray asks a cloud metadata service for them
                logging_level=logging.ERROR,
                _temp_dir=folder,
            )
        _spares.append({})
        stack.callback(lambda: _end([h for handles in _spares.pop().values() for h in handles]))
        yield


@contextmanager
def loopback_only() -> Iterator[None]:
    """Keeps any Ray started within the block off the network.

    A default Ray listens on every interface, and its dashboard process asks cloud metadata
    services where it runs even when switched off. Two private parts of Ray are patched here.
    """
    from ray._private import ray_constants, services

    variables = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this selects loopback
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": _TOKEN,
    }
    with (
        mock.patch.dict(os.environ, variables),
        # Ray read the first variable when it was imported.
        mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        mock.patch.object(services, "start_api_server", lambda *args, **kwargs: (None, None)),
    ):
        yield


def cluster_cpus() -> int:
    import ray

    return int(ray.cluster_resources().get("CPU", 0))


@contextmanager
def actors(
    shell: type, count: int, *arguments: Any, reuse: bool = False, **options: Any
) -> Iterator[list[Any]]:
    """`count` actors of the class `shell`, which end with the block.

    An actor takes seconds to start. With `reuse`, they wait for the next such call instead, until
    the outermost `cluster` block ends. That suits only actors that reserve nothing.
    """
    import ray

    spares = _spares[0] if reuse and _spares else {}
    remote: Any = ray.remote(**options)(shell)
    handles = spares.pop((shell, count), None) or [remote.remote(*arguments) for _ in range(count)]
    try:
        yield handles
        if reuse and _spares:  # not after an error, when they may still be busy
            handles, spares[shell, count] = spares.get((shell, count), []), handles
    finally:
        _end(handles)


def _end(handles: list[Any]) -> None:
    import ray

    for handle in handles:
        ray.kill(handle)


def get(reference: Any) -> Any:
    """An actor's answer. An error that distopt raised there is raised here as itself."""
    import ray

    try:
        return ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, DistoptError):
            raise error.cause from None
        raise
    except ray.exceptions.RayActorError as error:
        raise DistoptError(
            f"A Ray worker died. Stored results are safe, and the same command resumes.\n{error}"
        ) from None


def _usable_cpus() -> int:
    # Ray's own count ignores the affinity that a scheduler sets.
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def _short_folder() -> Iterator[str]:
    fits = len(os.fsencode(tempfile.gettempdir())) + len("/distopt-12345678") <= _MAX_FOLDER
    folder = tempfile.mkdtemp(prefix="distopt-", dir=None if fits else "/tmp")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
