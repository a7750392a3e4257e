"""Feedback control of the chain: melt the wrong fold and try again. Usage: feedback.py [RUN]

The built-in engine simulates. It takes a few minutes on two cores.
"""

import sys

import distopt

out = sys.argv[1] if len(sys.argv) > 1 else "runs/chain-feedback"
with distopt.cluster():
    distopt.run("chain", out, overrides={"system.engine": "builtin", "verification.replicas": 0})
    result = distopt.feedback(out, trajectories=2000, replicas=2000)

print(*result.warnings, sep="\n")
for rule in result.rules:
    print(rule.states or "any state", rule.times(result.policy), "->", rule.action)
print("With feedback:   ", result.verified, "predicted", result.predicted)
print("Without feedback:", result.open_loop_verified, "predicted", result.open_loop_predicted)
