"""Feedback control of the chain: melt the wrong fold and try again. Usage: feedback.py [RUN]

A policy visits states and depths that no fixed protocol does, so this samples the whole bounds.
The built-in engine samples, and HOOMD verifies where it is installed.
"""

import sys

import distopt

out = sys.argv[1] if len(sys.argv) > 1 else "runs/chain-whole"
whole_bounds = {
    "system.engine": "builtin",
    "parameters.E_RB.initial": [0, 14],
    "parameters.E_BB.initial": [0, 14],
    "sampling": {"along": "nodes", "trajectories": 256, "restarts": 64, "peak_importance": 0.005},
    "budget": {"rounds": 2},
    "verification.replicas": 0,
}
with distopt.cluster():
    distopt.run("chain", out, overrides=whole_bounds)
    result = distopt.feedback(out, replicas=2000, overrides={"system.engine": "auto"})

print(*result.warnings, sep="\n")
print("With feedback:   ", result.verified, "predicted", result.predicted)
print("Without feedback:", result.open_loop_verified, "predicted", result.open_loop_predicted)
