"""Which hosts of a cluster a pool may use.

A simulation may fail because of its parameters, or because of the machine that it ran on. It was
the machine if the same work then succeeds on another.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

log = logging.getLogger("distopt")

_STRIKES = 2  # calls in a row that failed on a host and succeeded elsewhere


class Host(NamedTuple):
    """A Ray node's `id`, and the `name` of its machine."""

    id: str = ""
    name: str = ""


@dataclass
class Health:
    """Tracks failures by host, and sets aside hosts where work fails that succeeds elsewhere.

    Their ids stay in `set_aside` for as long as the pool lasts.
    """

    set_aside: set[str] = field(default_factory=set)
    _strikes: Counter[Host] = field(default_factory=Counter)

    def succeeded(self, host: Host, failures: Iterable[tuple[Host, str]]) -> None:
        """Records a call's success on `host`, and counts its `failures` against other hosts."""
        del self._strikes[host]
        for other, cause in dict(failures).items():
            if other != host and other.id not in self.set_aside:
                self._strikes[other] += 1
                if self._strikes[other] >= _STRIKES:
                    self.exclude(other, f"Work fails there that succeeds elsewhere. {cause}")

    def exclude(self, host: Host, cause: str) -> None:
        if host.id not in self.set_aside:
            log.warning("The host %s is set aside. %s", host.name, cause)
            self.set_aside.add(host.id)


def in_words(actors: Iterable[tuple[Host, Sequence[str]]]) -> str:
    """Describes where actors run, from each one's host and GPUs: "4 on a (GPUs 0, 1), 2 on b"."""
    counts = Counter[str]()
    gpus = defaultdict[str, set[str]](set)
    for host, gpu_ids in actors:
        counts[host.name] += 1
        gpus[host.name].update(gpu_ids)
    parts = []
    for name, count in sorted(counts.items()):
        noun = "GPUs" if len(gpus[name]) > 1 else "GPU"
        devices = f" ({noun} {', '.join(sorted(gpus[name]))})" if gpus[name] else ""
        parts.append(f"{count} on {name}{devices}")
    return ", ".join(parts)
