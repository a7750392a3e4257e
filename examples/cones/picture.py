"""Draws the protocol, the yield and the end states of a run. Usage: picture.py RUN FILE"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from distopt.api.reporting import stored_result
from distopt.campaign.study import open_study
from distopt.report.drawing import BLUE, GREY, PALETTE
from distopt.report.findings import Findings
from distopt.report.particles import draw_frames

result, config, store = stored_result(Path(sys.argv[1]), None)
findings = Findings(result, open_study(config, store, last_round=result.rounds - 1))
figure = Figure(figsize=(8, 3.9), layout="constrained")
axes = figure.subplot_mosaic("P0;P0;P1;Y1;Y2;Y2", width_ratios=(5, 1))

protocol, ax = result.protocol, axes["P"]
edges = np.append(protocol.times, protocol.duration)
for name, values, colour in zip(protocol.names, protocol.values.T, PALETTE[3::-1], strict=False):
    ax.stairs(values, edges, baseline=None, color=colour, linewidth=2, label=name)
ax.set(ylabel="well depth (kT)", xlim=edges[[0, -1]], xticklabels=[])
ax.legend(frameon=False, ncols=2, loc="upper center")

verified, ax = result.verified, axes["Y"]
ax.plot(verified.times, verified.curve, color=BLUE, label=f"{verified.replicas} fresh replicas")
ax.fill_between(verified.times, *np.transpose(verified.band), color=BLUE, alpha=0.15, linewidth=0)
ax.plot(result.predicted.times, result.predicted.curve, "--", color=GREY, label="predicted")
ax.set(xlabel="time", ylabel="yield", xlim=edges[[0, -1]], ylim=(0, 1))
ax.legend(frameon=False, ncols=2, loc="upper left")

ends = findings.grouped["optimized"].counted[-1]
commonest = [k for k in np.argsort(-ends, kind="stable") if k in findings.pictures][:3]
panels = [axes[str(n)] for n in range(len(commonest))]
draw_frames(panels, [findings.pictures[k] for k in commonest])
for ax, k in zip(panels, commonest, strict=True):
    state = findings.groups.names[k].removeprefix("shell: ")
    ax.set_title(f"{state}: {ends[k]:.0%}", size="small")
figure.savefig(sys.argv[2], dpi=110)
