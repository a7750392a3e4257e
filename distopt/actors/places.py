"""Where a pool's actors are to run: on which node, and with what share of a GPU."""

from collections.abc import Mapping
from typing import NamedTuple

#: The resources of each of a cluster's nodes, by its id.
Nodes = Mapping[str, Mapping[str, float]]


class Place(NamedTuple):
    """For one actor. Without a `node`, Ray chooses one, or asks its autoscaler for one."""

    node: str = ""
    gpus: float = 0.0


def room(nodes: Nodes, per_gpu: int) -> list[Place]:
    """A place on each core. If `per_gpu` is not 0, on as many cores as that allows for each GPU."""
    places = []
    for node, resources in nodes.items():
        cores = int(resources.get("CPU", 0))
        gpus = int(resources.get("GPU", 0))
        shares = _shares(min(cores, gpus * per_gpu), gpus) if per_gpu else [0.0] * cores
        places += [Place(node, share) for share in shares]
    return places


def sampler_places(nodes: Nodes, per_gpu: int, count: int | None) -> list[Place]:
    """All the `room` that there is, or else `count` places, which need not exist yet."""
    places = room(nodes, per_gpu)
    if places and not count:
        return places
    count = count or 1
    shares = []
    if per_gpu:
        shares = _shares(min(count, len(places)), round(sum(place.gpus for place in places)))
    shares += [_share(per_gpu) if per_gpu else 0.0] * (count - len(shares))
    return [Place(gpus=share) for share in shares]


def _shares(samplers: int, gpus: int) -> list[float]:
    """Ray fills one GPU before the next, so each GPU's samplers must claim the whole of it."""
    counts = [samplers // gpus + (gpu < samplers % gpus) for gpu in range(gpus)]
    return [_share(count) for count in counts for _ in range(count)]


def _share(samplers: int) -> float:
    """Ray counts in ten-thousandths, and a share that was rounded up would not fit as often."""
    return 10_000 // samplers / 10_000
