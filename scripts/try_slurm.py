"""Runs cluster/slurm.sh under real Slurm, through faults, and compares with an undisturbed run.

    sudo .venv/bin/python scripts/try_slurm.py FOLDER [sick] [requeue]

In `sick`, one of two hosts fails every segment. In `requeue`, the job meets its time limit, and a
worker then loses its power. Together they take about five minutes. FOLDER keeps Slurm and the logs.
"""

import json
import shutil
import sys
from pathlib import Path

from slurm_bed import CLONE, HOSTS, Bed, enter, wait_for

SYSTEM = """
import socket, time
from pathlib import Path
import numpy as np, distopt

class Walk(distopt.System):
    parameters, batch_size = ("x",), 16

    def initial(self, count, rng):
        return np.zeros(count, int)

    def advance(self, sites, segment):
        host, rng = socket.gethostname(), segment.stream.generator()
        if Path(f"/home/sick-{host}").exists():
            raise RuntimeError("CUDA error: uncorrectable ECC error encountered")
        Path(f"/home/began-{host}").touch()
        time.sleep(float(Path("/home/pause").read_text()))
        for (x,) in segment.schedule:
            sites = (sites + (rng.random(len(sites)) < np.where(sites, 1 - x, x) / 2)).clip(0, 2)
            yield sites

    def label(self, sites):
        return sites
"""
CONFIG = """
report = false
system.name = "walk.py:Walk"
parameters.x.bounds = [0.1, 0.9]
goal = { target = "2", duration = 4 }
model = { lag = 1, resamples = 4 }
sampling = { trajectories = 64, frame_time = 1 }
budget.rounds = 2
optimizer.starts = 2
verification.replicas = 64
"""
HOME = Path("/mnt/home")


def submit(bed, name, options, pause):
    (HOME / "pause").write_text(str(pause))
    script = f"{CLONE}/cluster/slurm.sh walk.toml {name}"
    return bed.on(
        HOSTS[0], f"sbatch --parsable -c1 --mem=2000 -o {name}.log {options} {script}"
    ).strip()


def finish(bed, name, job):
    def state():
        return bed.on(HOSTS[0], f"squeue --noheader --states=all --jobs={job} --format=%T").strip()

    wait_for("the job's end", lambda: state() in ("COMPLETED", "FAILED", "NODE_FAIL", "TIMEOUT"))
    log = (HOME / f"{name}.log").read_text()
    print(log)
    assert state() == "COMPLETED", state()
    ours, theirs = (json.loads((HOME / run / "result.json").read_text()) for run in (name, "calm"))
    assert ours == theirs, "The result differs from the undisturbed one."
    assert "error" not in log.rpartition("Stopped:")[2].lower(), "The log ends in errors."
    assert not any(bed.on(host, "ls -d /tmp/ray* 2>/dev/null || true") for host in HOSTS[:2])
    return log


def sick(bed):
    (HOME / f"sick-{HOSTS[1]}").touch()
    log = finish(bed, "sick", submit(bed, "sick", f"-N2 -w {','.join(HOSTS[:2])} -t 20", 0.5))
    assert f"The host {HOSTS[1]} is set aside" in log
    (HOME / f"sick-{HOSTS[1]}").unlink()


def requeue(bed):
    job, began = submit(bed, "requeue", "-N3 -t 6", 20), HOME / f"began-{HOSTS[2]}"
    log = HOME / "requeue.log"
    wait_for("the requeue", lambda: log.exists() and "is requeued" in log.read_text())
    bed.on(HOSTS[0], f"scontrol update JobId={job} TimeLimit=30")
    (HOME / "pause").write_text("3")
    began.unlink(missing_ok=True)
    wait_for("the worker's next segment", began.exists)
    bed.cut_power(HOSTS[2])
    (HOME / "pause").write_text("0")
    assert "Resuming" in finish(bed, "requeue", job)


def main():
    folder, chosen = Path(sys.argv[1]).resolve(), sys.argv[2:] or ["sick", "requeue"]
    folder.mkdir(exist_ok=True)
    enter(folder)
    shutil.rmtree(folder / "home", ignore_errors=True)
    bed = Bed(folder)
    for name, text in {"walk.py": SYSTEM, "walk.toml": CONFIG, "pause": "0"}.items():
        (HOME / name).write_text(text)
    bed.on(HOSTS[0], "distopt run walk.toml --out calm --set resources.ray=false")
    for trial in (sick, requeue):
        if trial.__name__ in chosen:
            trial(bed)
            print(f"{trial.__name__}: the result is the undisturbed one.", flush=True)


if __name__ == "__main__":
    main()
