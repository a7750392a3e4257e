"""Where a pool's actors are to run: on which node, and with what share of a GPU."""

from collections.abc import Mapping
from typing import NamedTuple

#: The resources of each of a cluster's nodes, by its id.
Nodes = Mapping[str, Mapping[str, float]]


class Place(NamedTuple):
    """Where one actor runs: its Ray node, and its share of a GPU.

    Without a `node`, Ray chooses one, or asks its autoscaler for one.
    """

    node: str = ""
    gpus: float = 0.0


def room(nodes: Nodes, per_gpu: int) -> list[Place]:
    """The places for samplers on these nodes, one on each core.

    If `per_gpu` is not 0, each place has a share of a GPU, and at most that many share one.
    """
    places = []
    for node, resources in nodes.items():
        cores = int(resources.get("CPU", 0))
        gpus = int(resources.get("GPU", 0))
        shares = _shares(min(cores, gpus * per_gpu), gpus) if per_gpu else [0.0] * cores
        places += [Place(node, share) for share in shares]
    return places


def sampler_places(nodes: Nodes, per_gpu: int, count: int | None) -> list[Place]:
    """Places for `count` samplers, which need not exist yet, or else for all that fit the nodes."""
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
    """Each sampler's share of a GPU, when they are spread evenly over the `gpus`.

    Ray fills one GPU before the next, so each GPU's samplers must claim the whole of it.
    """
    counts = [samplers // gpus + (gpu < samplers % gpus) for gpu in range(gpus)]
    return [_share(count) for count in counts for _ in range(count)]


def _share(samplers: int) -> float:
    """The fraction of a GPU for each of several samplers, rounded down to Ray's ten-thousandths.

    A share that was rounded up would not fit as many times.
    """
    return 10_000 // samplers / 10_000
