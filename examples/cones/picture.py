"""Draws the protocol, the yield and the two commonest end states of a run.

Usage: picture.py RUN FILE [PUBLISHED.csv]. The last is the paper's protocol, to draw beside it.
The yield with feedback is that of feedback/result.json.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from distopt.api.reporting import stored_result
from distopt.io.protocols import load_protocol
from distopt.report.drawing import BLUE, GREY, PALETTE
from distopt.report.findings import Findings
from distopt.report.particles import draw_frames
from distopt.study.study import open_study

result, config, store = stored_result(Path(sys.argv[1]), None)
findings = Findings(result, open_study(config, store, last_round=result.rounds - 1))
figure = Figure(figsize=(8, 4.8), layout="constrained")
axes = figure.subplot_mosaic("P0;Y1", width_ratios=(4, 1), height_ratios=(2, 3))

protocol, ax = result.protocol, axes["P"]
edges = np.append(protocol.times, protocol.duration)
published = [load_protocol(Path(path), config) for path in sys.argv[3:]]
for k, (name, colour) in enumerate(zip(protocol.names, PALETTE[3::-1], strict=False)):
    draw = partial(ax.stairs, edges=edges, baseline=None, color=colour)
    draw(protocol.values[:, k], linewidth=2, label=name)
    for each in published:
        draw(each.values[:, k], linestyle=":", label=f"the paper's {name}")
ax.set(ylabel="well depth (kT)", xlim=edges[[0, -1]], ylim=(1, 2), xticklabels=[])
ax.legend(frameon=False, ncols=4, loc="upper center", fontsize="small")

ax = axes["Y"]
stored = result.to_dict()
steered = json.loads(Path(__file__).with_name("feedback").joinpath("result.json").read_text())
for name, found, colour, in_the_paper in (
    ("feedback", steered, PALETTE[4], np.nan),
    ("protocol", stored, BLUE, 0.55),
    ("best constant", stored["constant"], GREY, 0.22),
):
    verified = found["verified"]
    times = verified["times"]
    ax.plot(times, verified["curve"], color=colour, label=f"{name}, {verified['replicas']} runs")
    ax.fill_between(times, *np.transpose(verified["band"]), color=colour, alpha=0.15, linewidth=0)
    ax.plot(times, found["predicted"]["curve"], "--", color=colour)
    ax.plot(times[-1], in_the_paper, "D", color=colour, mec="black", clip_on=False, zorder=5)
ax.plot([], "k--", label="predicted")
ax.plot([], "D", color="white", mec="black", label="the paper")
ax.set(xlabel="time", ylabel="yield", xlim=edges[[0, -1]], ylim=(0, 1))
figure.legend(
    *ax.get_legend_handles_labels(),
    frameon=False,
    ncols=5,
    loc="outside lower center",
    fontsize="small",
)

ends = findings.grouped["optimized"].counted[-1]
commonest = [k for k in np.argsort(-ends, kind="stable") if k in findings.pictures][:2]
panels = [axes[str(n)] for n in range(len(commonest))]
draw_frames(panels, [findings.pictures[k] for k in commonest])
for ax, k in zip(panels, commonest, strict=True):
    state = findings.groups.names[k].removeprefix("shell: ")
    ax.set_title(f"{state}: {ends[k]:.0%}", size="small")
figure.savefig(sys.argv[2], dpi=110)
