"""Optimizes and verifies a protocol for each of the five structures of the paper's chain.

Usage: chain_targets.py [FOLDER [STRUCTURE...]]. Each structure's run is FOLDER/<structure>.
"""

import sys
from pathlib import Path

import distopt

DURATIONS = {
    "parallelogram": 5,
    "chevron": 10,
    "triangle": 7.5,
    "floppy-closed": 10,
    "floppy-open": 10,
}


def settings(structure):
    duration = DURATIONS[structure]
    changes = {
        # Sampled models predict far better than the config's semi-analytic one.
        "model": {"lag": 0.25},
        "goal": {"target": structure, "duration": duration},
        "sampling": {"trajectories": 48, "precision": 0.015},
        "budget.time": 4000 * duration,
        "optimizer.smoothing": 4e-4,
        "verification": {"replicas": 3000, "constant_replicas": 400},
    }
    # The first round has 27 nodes, and leaves two thirds of the budget to runs along protocols.
    changes |= {f"parameters.{name}.spacing": 7 for name in ("E_RR", "E_RB", "E_BB")}
    if structure.startswith("floppy"):
        # These structures ignore the red beads' contacts, which must then be only passing ones.
        last_fifth = {"since": 0.8 * duration, "value": 0}
        changes |= {"parameters.E_RR.hold": last_fifth, "parameters.E_RB.hold": last_fifth}
    return changes


folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/chain-targets")
print(f"{'structure':<14} {'constant':>9} {'predicted':>9}  verified")
with distopt.cluster():
    for structure in sys.argv[2:] or DURATIONS:
        result = distopt.run("chain-paper", folder / structure, overrides=settings(structure))
        constant, predicted = result.constant.verified.value, result.predicted.value
        print(f"{structure:<14} {constant:9.3f} {predicted:9.3f}  {result.verified}", flush=True)
