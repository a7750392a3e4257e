"""Chooses between a cluster's cores and its GPUs, and chooses again when its nodes change."""

import logging
import math
from contextlib import closing
from typing import TYPE_CHECKING, Any

from distopt.actors.cluster import live_nodes
from distopt.actors.places import Nodes, Place, room, sampler_places
from distopt.actors.pool import Call, NoRoomError, Pool
from distopt.actors.sampler import Sampler
from distopt.errors import InputError
from distopt.systems.base import Device, System
from distopt.systems.jobs import Failure, Job

if TYPE_CHECKING:
    from distopt.config.schema import Resources

log = logging.getLogger("distopt")

_PATIENCE = 60  # seconds for which a GPU may be taken by other work, or a core's timing overrun


class Devices:
    """Decides whether the samplers run on CPUs or GPUs, and on which machines.

    `system` has the engine that suits the first choice. The engine then stays, whichever device is
    chosen later.
    """

    def __init__(self, system: System, trial: Job, resources: "Resources") -> None:
        self.system = system
        self._trial = trial
        self._resources = resources
        self._speeds: dict[tuple[Device, str], float] = {}
        self._device: Device = "gpu" if resources.device == "gpu" else "cpu"
        self._compared = 0, 0
        if resources.device != "cpu" and not room(live_nodes(), 0):  # no worker has joined yet
            self._ask("greet", self._device, resources.wait, cores=1)
        if resources.device == "gpu":
            self._require_gpu()
        self.places(live_nodes())
        self.system = system.choose_engine(self._device)

    def places(self, nodes: Nodes) -> list[Place]:
        """Where the samplers should run on these `nodes`. Chooses the device anew if need be."""
        per_gpu = self._resources.samplers_per_gpu
        most = self._resources.samplers
        cores, on_gpus = (min(len(room(nodes, n)), most or 10**9) for n in (0, per_gpu))
        if self._resources.device == "auto" and cores and (cores, on_gpus) != self._compared:
            self._compared = cores, on_gpus
            self._device = self._faster(cores, on_gpus) if on_gpus else "cpu"
        return sampler_places(nodes, per_gpu if self._device == "gpu" else 0, most)

    def _require_gpu(self) -> None:
        try:
            if not room(live_nodes(), 1):
                raise InputError("No machine of the Ray cluster has a GPU and a core.")
            self._ask("greet", "gpu", _PATIENCE, cores=1)
        except (InputError, NoRoomError) as error:
            raise InputError(
                f'resources.device is "gpu". {error} To sample on CPUs, set it to "cpu".'
            ) from None

    def _faster(self, cores: int, on_gpus: int) -> Device:
        """The faster device in total, with `cores` samplers on CPUs or `on_gpus` on GPUs."""
        if not (gpu_speed := on_gpus * self._speed("gpu")):
            return "cpu"
        # Timing takes a few frames. A core that needs ten times what would break even has lost.
        cpu_speed = cores * self._speed("cpu", limit=_PATIENCE + 10 * cores / gpu_speed)
        if cpu_speed > gpu_speed:
            log.warning(
                "The GPUs stay idle, since the cores together simulate %.1f times as "
                'fast. To use the GPUs anyway, set resources.device = "gpu".',
                cpu_speed / gpu_speed,
            )
            return "cpu"
        return "gpu"

    def _speed(self, device: Device, limit: float = math.inf) -> float:
        """One sampler's frames per second on a device, or 0 if it cannot simulate there."""
        key = device, self.system.choose_engine(device).describe()
        if key not in self._speeds:
            try:
                answer = self._ask("speed", device, _PATIENCE, limit=limit)
            except (InputError, NoRoomError) as error:
                answer = Failure(str(error), retry=False)
            if isinstance(answer, Failure) and device == "gpu":
                log.warning("The GPUs stay idle. %s", answer.cause)
            self._speeds[key] = 0.0 if isinstance(answer, Failure) else answer
        return self._speeds[key]

    def _ask(
        self, method: str, device: Device, wait: float, cores: int = 0, limit: float = math.inf
    ) -> Any:
        """Starts a temporary sampler on a device, and returns the answer of its `method`.

        By default it reserves no core, since the other samplers may hold them all.
        """
        resources = self._resources
        settings = {"system": self.system.choose_engine(device), "trial": self._trial}
        hurried = resources.model_copy(update={"wait": min(resources.wait, wait), "retries": 0})
        places = sampler_places({}, resources.samplers_per_gpu if device == "gpu" else 0, 1)
        pool = Pool(Sampler, settings, lambda nodes: places, hurried, num_cpus=cores)
        with closing(pool):
            pool.submit(Call(None, method, (), lambda: limit))
            ((_, answer),) = pool.answers()
        return answer
