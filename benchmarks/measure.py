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


def race(*contenders, turns=5):
    """Each one's median time. They take turns, after one that compiles and fills caches."""
    return np.median([list(map(seconds, contenders)) for _ in range(1 + turns)][1:], axis=0)


def peak_gigabytes(*_):
    """This process's largest resident size so far, on Linux."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-9


def alone(function, *arguments):
    """In a new process, so that its memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def compare(step, baseline, ours, target="", digits=3):
    ratio = float(f"{baseline / ours:.{digits}g}")
    row(step, f"{float(f'{baseline:.3g}'):,g}", f"{ours:.3g}", f"{ratio:,g}", target)
