"""The cores and memory that this process may use. Ray would assume the whole machine."""

import math
import os
import resource
from pathlib import Path

from threadpoolctl import threadpool_limits

# Every Ray process maps the whole object store, and needs most of its address space for itself.
_STORE_SHARE = 0.05


def usable_cpus(root: Path = Path("/")) -> int:
    """How many cores this process may use, given its CPU affinity and its cgroups' quotas."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *(math.ceil(quota) for quota in _quotas(root))])


def object_store_bytes() -> int | None:
    """A size for Ray's object store that fits under `ulimit -v`, or None without that limit."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return max(80 * 2**20, int(min(_STORE_SHARE * limit, 0.3 * memory)))  # Ray's least and its most


def _quotas(root: Path) -> list[float]:
    """The CPU quotas, in cores, of this process's cgroup and those above it (versions 1 and 2)."""
    listing = root / "proc/self/cgroup"
    if not listing.exists():
        return []
    quotas = []
    for line in listing.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for place in (Path(group), *Path(group).parents):
            folder = root / "sys/fs/cgroup" / controllers / place.relative_to("/")
            if (folder / names[0]).exists():
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                if quota not in ("max", "-1"):
                    quotas.append(int(quota) / int(period))
    return quotas


def use_one_thread() -> None:
    """Keeps an actor to its one core, whatever the user's shell has exported.

    More threads would also change how sums round. The variables are for libraries that load later.
    """
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    threadpool_limits(1)
