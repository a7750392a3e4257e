"""Aims a run of the shipped discs at another target, with no new sampling.

Usage: reuse.py [RUN [FOLDER]]. campaign.py makes the run.
"""

import sys

import distopt

run = sys.argv[1] if len(sys.argv) > 1 else "runs/discs"
out = sys.argv[2] if len(sys.argv) > 2 else None
goal = {"target": "5,*", "duration": 40}  # the diamond of A, wherever the B are

with distopt.cluster():
    result = distopt.optimize(run, out, **goal)
    verified = distopt.verify(run, result.protocol, replicas=200, target=goal["target"])

print(*result.warnings, sep="\n")
print("Predicted yield:", result.predicted)
print("Verified yield: ", verified)
