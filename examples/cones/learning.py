"""Draws each round's predicted yields over the simulation spent, and the verified ones.

Usage: learning.py RUN FILE
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from distopt.api.reporting import stored_result
from distopt.report.drawing import BLUE, GREY

PAPERS_YIELDS = {"protocol": 0.55, "constant": 0.22}

result, config, store = stored_result(Path(sys.argv[1]), None)
history, rounds = store.history(), []
for plan in history.plans:
    # This counts imported trajectories too, and verifications that have become data.
    time = sum(request.time for _, request in history.until(plan.round).counted())
    outcome = store.outcomes(plan.round)[-1]
    rounds.append((time / config.goal.duration, outcome.predicted, outcome.constant_predicted))
    print(plan.round, *(f"{value:.2f}" for value in rounds[-1]))

costs, protocols, constants = zip(*rounds, strict=True)
figure = Figure(figsize=(6, 2.8), layout="constrained")
ax = figure.subplots()
for name, yields, verified, colour in (
    ("protocol", protocols, result.verified, BLUE),
    ("constant", constants, result.constant.verified, GREY),
):
    ax.plot(costs, yields, "o-", color=colour, label=f"best {name}, predicted")
    reach = [[verified.value - verified.low], [verified.high - verified.value]]
    beside = 1.04 * costs[-1]  # so that it does not hide the last prediction
    ax.errorbar(beside, verified.value, reach, fmt="s", color=colour, label="verified")
    ax.axhline(PAPERS_YIELDS[name], color=colour, linestyle=":", label=f"the paper's {name}")
ax.set(xlabel="simulation spent, in whole trajectories", ylabel="yield", xlim=0, ylim=(0, 1))
ax.legend(frameon=False, ncols=3, loc="upper right", fontsize="small")
figure.savefig(sys.argv[2], dpi=110)
