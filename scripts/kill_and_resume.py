"""Kills a campaign's driver at random moments, and compares the result with an undisturbed run's.

Usage: kill_and_resume.py FOLDER KILLS CONFIG [OPTION...]. The undisturbed run has one sampler. Each
kill comes within a random delay after the run has next written to its store, so that none is spent
on Ray's start-up. A run that finishes early is compared, and the remaining kills go to a new one.
"""

import random
import subprocess
import sys
import time
from pathlib import Path

import zarr

folder, kills, arguments = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
rng = random.Random(0)


def start(run, *more):
    command = [Path(sys.executable).with_name("distopt"), "run", *arguments, "--out", run, *more]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def written(run):
    return {path.parent for path in run.glob("store.zarr/*/*/zarr.json")}


def outcome(run):
    ((_, models),) = zarr.open_group(run / "store.zarr", mode="r")["models"].groups()
    counts = [models[key][:].tolist() for key in ("entries", "counts")]
    return counts, [(run / name).read_text() for name in ("protocol.csv", "result.json")]


began, alone = time.monotonic(), ["--set=resources.samplers=1", "--set=resources.interpolants=1"]
if start(folder / "undisturbed", *alone).wait():
    sys.exit(f"The undisturbed run failed: see {folder}/undisturbed/run.log.")
longest_delay, runs, killed = (time.monotonic() - began) / max(kills, 10), 0, 0
while killed < kills:
    run, runs, status = folder / f"killed-{runs}", runs + 1, None
    while status != 0:
        before, driver = written(run), start(run)
        while driver.poll() is None and not written(run) - before:
            time.sleep(0.01)
        try:
            status = driver.wait(rng.uniform(0, longest_delay) if killed < kills else None)
        except subprocess.TimeoutExpired:
            driver.kill()
            driver.wait()
            killed += 1
            print(f"Kill {killed}: {run.name} has {len(written(run))} records.", flush=True)
        if status:
            sys.exit(f"The command failed: see {run}/run.log.")
    if outcome(run) != outcome(folder / "undisturbed"):
        sys.exit(f"{run} differs from the undisturbed run.")
print(f"After {killed} kills in {runs} runs, counts, protocol and result are identical.")
