"""Launches campaigns on several hosts, through faults, and compares with an undisturbed run.

    sudo .venv/bin/python scripts/try_slurm.py FOLDER [sick] [gpus] [requeue] [by_hand]

The first three run cluster/slurm.sh under real Slurm, which must ask no cloud's metadata service.
In `sick`, one of two hosts fails every segment. In `gpus`, the job asks for three stand-in GPUs in
all. In `requeue`, it meets its time limit, and a worker then loses its power. `by_hand` follows
docs/clusters.md with `ray start` and `ray job submit`, and ships a file that the worker lacks.
Together they take about seven minutes. FOLDER keeps Slurm and the logs.
"""

import json
import re
import shutil
import subprocess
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
            Path(f"/home/failed-{time.time()}").touch()
            raise RuntimeError("CUDA error: uncorrectable ECC error encountered")
        while [*Path("/home").glob("sick-*")] and len([*Path("/home").glob("failed-*")]) < 2:
            time.sleep(0.2)  # or the campaign might be over before the sick host has joined
        scale = float(Path(__file__).with_name("scale.txt").read_text())
        Path(f"/home/began-{host}").touch()
        time.sleep(float(Path("/home/pause").readlink().name))
        for (x,) in segment.schedule:
            hops = rng.random(len(sites)) < np.where(sites, 1 - x, x) / scale
            sites = (sites + hops).clip(0, 2)
            yield sites

    def check_gpu(self):
        pass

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
resources.device = "cpu"
resources.ship = "scale.txt"
"""
HOME = Path("/mnt/home")


def pause(seconds):
    """In each segment. It is a link, since a file that the system read would be physics."""
    (HOME / "pause.new").symlink_to(str(seconds))
    (HOME / "pause.new").replace(HOME / "pause")


def submit(bed, name, options, seconds, settings=""):
    pause(seconds)
    (HOME / "asked").write_text("")
    script = f"{CLONE}/cluster/slurm.sh walk.toml {name} {settings}"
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
    compare(name)
    assert not (asked := (HOME / "asked").read_text()), asked
    assert "error" not in log.rpartition("Stopped:")[2].lower(), "The log ends in errors."
    assert not any(bed.on(host, "ls -d /tmp/ray-* 2>/dev/null || true") for host in HOSTS[:2])
    return log


def compare(name):
    ours, theirs = (json.loads((HOME / run / "result.json").read_text()) for run in (name, "calm"))
    assert ours | {"devices": []} == theirs | {"devices": []}, (
        "The result differs from the undisturbed one."
    )


def by_hand(bed):
    """The head has no cores, and the campaign's files are in its own /tmp."""
    page = (CLONE / "docs/clusters.md").read_text().partition("### By hand")[2]
    head, worker, submitting = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)[:3]
    path = "export PATH=/mnt/jobs/bin:$PATH HEAD_IP=10.17.0.1\n"
    pause(0)
    bed.on(HOSTS[0], "mkdir /tmp/own; cp walk.py scale.txt /tmp/own; cp walk.toml /tmp/own/my.toml")
    bed.on(HOSTS[0], f"{path}({head}) >head.log")
    bed.on(HOSTS[1], f"{path}({worker}) >worker.log")
    token = "export RAY_AUTH_MODE=token\n"
    print(bed.on(HOSTS[0], f"{path}{token}distopt run /tmp/own/my.toml --out hand --address auto"))
    compare("hand")
    print(bed.on(HOSTS[0], f"{path}{token}cd /tmp/own\n{submitting}"))
    compare("runs/mine")
    misplaced = re.sub(r"--out \S+", "--out run", submitting).strip() + " 2>&1 || true"
    assert "Error:" in bed.on(HOSTS[0], f"{path}{token}cd /tmp/own\n{misplaced}")


def install_job_server(folder):
    """`ray job submit` needs more of Ray than distopt does."""
    if not (python := folder / "jobs/bin/python").exists():
        venv = "venv", "--system-site-packages", "--without-pip"
        subprocess.run([sys.executable, "-m", *venv, folder / "jobs"], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "ray[default]"], check=True)
        for name, module in (("ray", "ray.scripts.scripts"), ("distopt", "distopt.cli")):
            script = folder / "jobs/bin" / name
            script.write_text(f"#!/mnt/jobs/bin/python\nfrom {module} import main\nmain()\n")
            script.chmod(0o755)


def sick(bed):
    (HOME / f"sick-{HOSTS[1]}").touch()
    log = finish(bed, "sick", submit(bed, "sick", f"-N2 -w {','.join(HOSTS[:2])} -t 20", 0.2))
    assert f"The host {HOSTS[1]} is set aside" in log
    (HOME / f"sick-{HOSTS[1]}").unlink()


def gpus(bed):
    options = f"-N2 -w {','.join(HOSTS[:2])} -t 20 --gpus=3"
    log = finish(bed, "gpus", submit(bed, "gpus", options, 1, "--set resources.device=gpu"))
    assert all(f"1 on {host} (GPU" in log for host in HOSTS[:2]), "A host was not used."


def requeue(bed):
    job, began = submit(bed, "requeue", "-N3 -t 6", 20), HOME / f"began-{HOSTS[2]}"
    log = HOME / "requeue.log"
    wait_for("the requeue", lambda: log.exists() and "is requeued" in log.read_text())
    bed.on(HOSTS[0], f"scontrol update JobId={job} TimeLimit=30")
    pause(3)
    began.unlink(missing_ok=True)
    wait_for("the worker's next segment", began.exists)
    bed.cut_power(HOSTS[2])
    pause(0)
    assert "Resuming" in finish(bed, "requeue", job)


def main():
    trials = sick, gpus, by_hand, requeue  # the last one leaves a host dead
    folder, chosen = Path(sys.argv[1]).resolve(), sys.argv[2:] or [t.__name__ for t in trials]
    folder.mkdir(exist_ok=True)
    if "by_hand" in chosen:
        install_job_server(folder)
    enter(folder)
    shutil.rmtree(folder / "home", ignore_errors=True)
    bed = Bed(folder)
    for name, text in {
        "walk.py": SYSTEM,
        "walk.toml": CONFIG,
        "scale.txt": "2",
    }.items():
        (HOME / name).write_text(text)
    pause(0)
    bed.on(HOSTS[0], "distopt run walk.toml --out calm --set resources.ray=false")
    for trial in trials:
        if trial.__name__ in chosen:
            trial(bed)
            print(f"{trial.__name__}: the result is the undisturbed one.", flush=True)


if __name__ == "__main__":
    main()
