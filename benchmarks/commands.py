"""Times whole commands. Usage: commands.py FOLDER [COMMAND...]

FOLDER keeps the runs. The commands are `optimize` at the paper's scale, `cones` (optimize for three
quarters of the duration), `feedback` on the cones, and `demo`. With DISTOPT_BASELINE, the folder of
another version, that one takes turns with this.
Each version first runs a small job, to compile its code. With ONE_PROCESS set, they do without Ray.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from os import environ
from pathlib import Path

from measure import family_gigabytes, row

import distopt
from distopt.api.sources import open_source
from distopt.control.problem import Evaluation
from distopt.io.protocols import load_protocol
from distopt.study.solving import checked_problem
from distopt.study.study import open_study

MAIN = "from distopt.cli import main; main()"
WRITE = "import sys, assembly; assembly.Assembly().write_run(sys.argv[1])"
SMALL = ["--set", "model.resamples=4", "--set", "optimizer.starts=2"]


def measured(home, *arguments, code=MAIN):
    """The seconds, and the most gigabytes that the process and all its descendants had together."""
    environment = environ | {"PYTHONPATH": f"{home}:{home / 'benchmarks'}"}
    command, began, most = [sys.executable, "-c", code, *map(str, arguments)], time.time(), 0
    if code == MAIN and environ.get("ONE_PROCESS"):
        command.append("--set=resources.ray=false")
    process = subprocess.Popen(command, cwd=home, env=environment, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(OSError):  # a process has just ended
            most = max(most, family_gigabytes(process.pid))
        with suppress(subprocess.TimeoutExpired):
            process.wait(2)
    assert not process.returncode, command
    return time.time() - began, most


def anew(folder):
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def optimize(homes, folder):
    """Each version imports the same trajectories. Both protocols are judged on today's model."""
    runs, figures = [folder / f"assembly-{n}" for n in range(len(homes))], []
    for home, run in zip(homes, runs, strict=True):
        if not run.exists():
            measured(home, run, code=WRITE)
            measured(
                home, "optimize", run, "--out", anew(folder / "small"), "--duration=32", *SMALL
            )
        figures.append(measured(home, "optimize", run, "--out", anew(run.with_suffix(".out"))))
    study = open_study(*open_source(runs[-1], None))
    for home, run, (took, memory) in zip(homes, runs, figures, strict=True):
        values = load_protocol(run.with_suffix(".out") / "protocol.csv", study.config).values
        objective = Evaluation(study.model, checked_problem(study), values).value
        row("optimize", home, f"{took:.0f} s", f"{memory:.2f} GB", f"objective {objective:.4f}")


def on_the_cones(homes, folder, *arguments, small=()):
    """For each version: a command's seconds, memory and result, on that version's archive."""
    for number, home in enumerate(homes):
        run, out = folder / f"cones-{number}", anew(folder / "cones.out")
        if not run.exists():
            shutil.unpack_archive(home / "examples/cones/campaign.zip", run)
        small_job = *arguments[1:], "--duration=200000", *SMALL, *small
        measured(home, arguments[0], run, "--out", out, *small_job)
        took, memory = measured(home, arguments[0], run, "--out", anew(out), *arguments[1:])
        yield (
            home,
            f"{took:.0f} s",
            f"{memory:.2f} GB",
            json.loads((out / "result.json").read_text()),
        )


def cones(homes, folder):
    for *cells, result in on_the_cones(homes, folder, "optimize", "--duration=600000"):
        row("cones", *cells, f"objective {result['optima'][0]['objective']:.4f}")


def feedback(homes, folder):
    for *cells, result in on_the_cones(
        homes, folder, "feedback", "--replicas=0", "--trials=0", small=["--points=4"]
    ):
        row("feedback", *cells, f"predicted {result['predicted']['yield']:.4f}")


def demo(homes, folder):
    small = "--set=budget.rounds=1", "--set=verification={replicas=64}", *SMALL
    for home in homes:
        measured(home, "run", "chain", "--out", anew(folder / "demo"), *small)
        took, memory = measured(home, "run", "chain", "--out", anew(folder / "demo"))
        verified = json.loads((folder / "demo" / "result.json").read_text())["verified"]
        outcome = f"yield {verified['yield']:.3f} of {verified['replicas']} replicas"
        row("demo", home, f"{took:.0f} s", f"{memory:.2f} GB", outcome)


if __name__ == "__main__":
    homes = [*filter(None, [os.environ.get("DISTOPT_BASELINE")]), Path(distopt.__file__).parents[1]]
    commands = {each.__name__: each for each in (optimize, cones, feedback, demo)}
    for name in sys.argv[2:] or commands:
        commands[name]([Path(home).absolute() for home in homes], Path(sys.argv[1]).absolute())
