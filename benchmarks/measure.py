"""Times and memory."""

import re
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def race(*contenders, turns=5, warm=False):
    """Each one's time in each turn. Unless they are `warm`, a first turn compiles and fills caches.

    Every other turn goes backwards, so that a drift in the machine's speed favours none.
    """
    times = []
    for turn in range(turns + (not warm)):
        way = -1 if turn % 2 else 1
        times.append([seconds(contender) for contender in contenders[::way]][::way])
    return np.transpose(times[-turns:])


def peak_gigabytes():
    """This process's largest resident size so far, on Linux."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-9


def family_gigabytes(pid):
    """What a process and its descendants hold now, with shared memory counted once, on Linux."""
    folder = Path("/proc", str(pid))
    own = re.search(r"Pss:\s*(\d+)|$", (folder / "smaps_rollup").read_text())[1]
    children = [
        each for task in folder.glob("task/*/children") for each in task.read_text().split()
    ]
    return int(own or 0) * 1024e-9 + sum(map(family_gigabytes, children))


def alone(function, *arguments):
    """In a new process, so that its memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def short(number):
    return f"{float(f'{number:.3g}'):,g}"


def compare(step, baseline, ours):
    """The median times, and the median and the quartiles of the turns' ratios."""
    low, ratio, high = np.quantile(np.divide(baseline, ours), [0.25, 0.5, 0.75])
    spread = f"{short(low)} to {short(high)}" if np.size(ours) > 1 else ""
    row(step, short(np.median(baseline)), short(np.median(ours)), short(ratio), spread)
