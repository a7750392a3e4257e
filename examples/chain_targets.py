"""Optimizes and verifies a protocol for each of the five structures of the paper's chain.

Usage: chain_targets.py [FOLDER [STRUCTURE...]]. Each structure's run is FOLDER/<structure>.
"""

import sys
from pathlib import Path

import distopt

# The duration, the simulated time to spend, and the range of the first nodes where it is not 0 to
# 14. A range without width holds that depth throughout. A flat optimum needs more data.
STRUCTURES = {
    "parallelogram": (5, 40_000, {}),
    "chevron": (10, 16_000, {"E_RR": (0, 0)}),
    "triangle": (7.5, 16_000, {}),
    "floppy-closed": (10, 40_000, {"E_RR": (0, 0), "E_RB": (0, 0)}),
    "floppy-open": (10, 80_000, {"E_RR": (0, 0), "E_BB": (7, 14)}),
}


def settings(structure):
    duration, budget, ranges = STRUCTURES[structure]
    held = sum(low == high for low, high in ranges.values())
    changes = {
        # Sampled models predict far better than the config's semi-analytic one.
        "model": {"lag": 0.25},
        "goal": {"target": structure, "duration": duration},
        "sampling": {"trajectories": 24 * 2**held, "length": 5, "restarts": 4, "trial": 0},
        "sampling.precision": 0.01,
        "budget": {"time": budget, "rounds": 7},
        "optimizer.max_iterations": 60,
        "verification": {"replicas": 3000, "constant_replicas": 400},
    }
    for name in ("E_RR", "E_RB", "E_BB"):
        changes[f"parameters.{name}.initial"] = ranges.get(name, (0, 14))
        changes[f"parameters.{name}.spacing"] = (4.7, 3.5, 2)[held]
    if structure.startswith("floppy"):
        # These structures ignore the red beads' contacts, which must then be only passing ones.
        last_fifth = {"since": 0.8 * duration, "value": 0}
        changes |= {"parameters.E_RR.hold": last_fifth, "parameters.E_RB.hold": last_fifth}
    return changes


folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/chain-targets")
print(f"{'structure':<14} {'constant':>9} {'predicted':>9}  verified")
with distopt.cluster():
    for structure in sys.argv[2:] or STRUCTURES:
        result = distopt.run("chain-paper", folder / structure, overrides=settings(structure))
        constant, predicted = result.constant.verified.value, result.predicted.value
        print(f"{structure:<14} {constant:9.3f} {predicted:9.3f}  {result.verified}", flush=True)
