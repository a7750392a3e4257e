"""Optimizes and verifies a protocol for each of the chain's five structures.

Usage: chain_targets.py [FOLDER] [REPLICAS]. Each structure's run is FOLDER/<structure>.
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

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/chain-targets")
replicas = int(sys.argv[2]) if len(sys.argv) > 2 else 2000

print(f"{'structure':<14} {'constant':>9} {'predicted':>9}  verified")
with distopt.cluster():
    for structure, duration in DURATIONS.items():
        settings = {
            "goal.target": structure,
            "goal.duration": duration,
            "model.lag": duration / 50,
            "verification.replicas": replicas,
        }
        if structure.startswith("floppy"):
            # Their definitions ignore red beads' contacts, so these must be only passing ones.
            last_fifth = {"since": 0.8 * duration, "value": 0}
            settings |= {"parameters.E_RR.hold": last_fifth, "parameters.E_RB.hold": last_fifth}
        result = distopt.run("chain-paper", folder / structure, overrides=settings)
        constant, predicted = result.constant.verified.value, result.predicted.value
        print(f"{structure:<14} {constant:9.3f} {predicted:9.3f}  {result.verified}", flush=True)
