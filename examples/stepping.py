"""Steps through a campaign by a rule of one's own. Usage: stepping.py [RUN]

Each round adds a node where the protocol strays furthest from all nodes. It stops once the
protocol is close to nodes throughout.
"""

import sys

import numpy as np

import distopt

out = sys.argv[1] if len(sys.argv) > 1 else "runs/discs-stepping"
sparse_start = {"parameters.kT.spacing": 0.08, "budget.rounds": 4, "verification.replicas": 100}

with distopt.open_campaign("discs", out, overrides=sparse_start) as campaign:
    for finished in campaign.rounds():
        temperatures = finished.protocol.values[:, 0]
        nodes = [node.parameters["kT"] for node in finished.nodes]
        gaps = abs(np.subtract.outer(temperatures, nodes)).min(axis=1)
        print(f"Round {finished.number}: predicted {finished.predicted:.3f}, gap {gaps.max():.3f}")
        if gaps.max() < 0.025:
            break
        finished.sample_at({"kT": temperatures[gaps.argmax()]}, only=True)
    result = campaign.finish()

print("Verified yield:", result.verified)
