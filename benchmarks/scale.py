"""Each step beside its baseline, on a synthetic model of the paper's size, and then beyond that.

Usage: scale.py FOLDER [STEP...]. FOLDER keeps the model's run. By default it takes all STEPS.
"""

import os
import sys
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import growth
import steps
import throughput
from assembly import Assembly
from measure import alone, row

STEPS = {
    "fits": steps.fits,
    "gradients": steps.gradients,
    "counting": steps.counting,
    "sampling": throughput.sampling,
    "limits": throughput.limits,
    "importing": throughput.importing,
    "growth": growth.table,
}

if __name__ == "__main__":
    run = Path(sys.argv[1], "assembly").absolute()
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)  # the actors import this folder's modules
    if not run.exists():
        alone(Assembly().write_run, run)
    row("Step", "Baseline (s)", "distopt (s)", "Ratio", "Quartiles")
    row(*["---"] * 5)
    for name in sys.argv[2:] or STEPS:
        alone(STEPS[name], run)
