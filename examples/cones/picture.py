"""Draws the protocol, the yield and the end states of a run.

Usage: picture.py RUN FILE [PUBLISHED.csv]. The last is the paper's protocol, to draw beside it.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from distopt.api.reporting import stored_result
from distopt.campaign.study import open_study
from distopt.io.protocols import load_protocol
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
    for path in sys.argv[3:]:
        published = load_protocol(Path(path), config).values[:, protocol.names.index(name)]
        ax.stairs(published, edges, baseline=None, color=colour, alpha=0.5, label="the paper's")
ax.set(ylabel="well depth (kT)", xlim=edges[[0, -1]], ylim=(1.1, 2), xticklabels=[])
ax.legend(frameon=False, ncols=4, loc="upper center")

ax = axes["Y"]
for name, found, colour in (("protocol", result, BLUE), ("best constant", result.constant, GREY)):
    times, verified = found.verified.times, found.verified
    ax.plot(times, verified.curve, color=colour, label=f"{name}, {verified.replicas} replicas")
    ax.fill_between(times, *np.transpose(verified.band), color=colour, alpha=0.15, linewidth=0)
    ax.plot(times, found.predicted.curve, "--", color=colour)
ax.plot([], "k--", label="predicted")
ax.set(xlabel="time", ylabel="yield", xlim=edges[[0, -1]], ylim=(0, 1))
ax.legend(frameon=False, ncols=3, loc="upper left")

ends = findings.grouped["optimized"].counted[-1]
commonest = [k for k in np.argsort(-ends, kind="stable") if k in findings.pictures][:3]
panels = [axes[str(n)] for n in range(len(commonest))]
draw_frames(panels, [findings.pictures[k] for k in commonest])
for ax, k in zip(panels, commonest, strict=True):
    state = findings.groups.names[k].removeprefix("shell: ")
    ax.set_title(f"{state}: {ends[k]:.0%}", size="small")
figure.savefig(sys.argv[2], dpi=110)
