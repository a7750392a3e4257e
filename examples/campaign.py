"""A whole campaign on seven discs, and a figure of it. Usage: campaign.py [RUN]"""

import logging
import sys
from pathlib import Path

import distopt

logging.basicConfig(level=logging.INFO, format="%(message)s")
out = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/discs")

result = distopt.run("discs", out)

print(*result.warnings, sep="\n")
print("Verified yield:", result.verified)
print("Best constant: ", result.constant.verified, "at", result.constant.parameters)
print("The protocol runs from", result.protocol.values[0], "to", result.protocol.values[-1])

figure = distopt.load_figures(out).yields()
figure.axes[0].set_ylabel("share of finished clusters")
figure.savefig(out / "yields.pdf")
