"""A whole campaign: fold the colloidal chain into a triangle. Usage: campaign.py [RUN]"""

import logging
import sys

import distopt

logging.basicConfig(level=logging.INFO, format="%(message)s")
out = sys.argv[1] if len(sys.argv) > 1 else "runs/chain"

result = distopt.run("chain", out, overrides={"seed": 1})

print(*result.warnings, sep="\n")
print("Verified yield:", result.verified)
print("Best constant: ", result.constant.verified, "at", result.constant.parameters)
print(
    "The protocol starts at", result.protocol.values[0], "and ends at", result.protocol.values[-1]
)
