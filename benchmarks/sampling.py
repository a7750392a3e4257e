"""Guided campaigns against a uniform grid with the paper's recipe, and their intervals' coverage.

Usage: sampling.py FOLDER [SYSTEM...]. Each finished case is kept in FOLDER, so the benchmark can
be interrupted. It prints its tables and draws FOLDER/sampling.png.
"""

import json
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import known
import numpy as np

import distopt
from distopt.campaign.solving import checked_problem, solve
from distopt.campaign.study import Study, fit_settings
from distopt.config import build
from distopt.control.problem import local_map, propagate
from distopt.estimation.fit import Fit
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import lattice
from distopt.interpolation.feasible import feasibility_set
from distopt.interpolation.interpolant import Recipe, interpolate
from distopt.markov.local import Dataset, Sample
from distopt.report.drawing import BLUE, legend_below, new_figure
from distopt.systems.base import Segment, Stream
from distopt.systems.jobs import Job, run_job

SEEDS = 10
CAMPAIGNS = {"anneal": 20, "nucleate": 20, "chain": SEEDS}
SIDES = (3, 5, 8)
# The grids' simulated times.
COSTS = {"anneal": (1e5, 3e5, 1e6), "nucleate": (1e5, 3e5, 1e6), "chain": (3.6e4, 1.2e5)}
PAPER = Recipe("paper", min_count=3, min_self_count=2)
CHAIN_REPLICAS = 4096


def settings(kind, seed):
    if kind == "chain":
        return distopt.load_config("chain", {"system.engine": "builtin", "seed": seed})
    return distopt.load_config(known.config(kind), {"seed": seed})


def true_yield(kind, config, values):
    """Exact for the Markov systems, and with a standard error of 0.008 for the chain."""
    if kind != "chain":
        return known.true_yield(kind, values)
    system = build.system(config)
    stream = Stream(config.seed, f"truth {values.sum()}")
    segment = Segment(build.complete(config, system.parameters, values), config.model.lag, stream)
    *_, end = system.advance(system.initial(CHAIN_REPLICAS, stream.generator(1)), segment)
    return float(np.mean([system.targets["triangle"](label) for label in system.label(end)]))


def guided(kind, seed):
    config = settings(kind, seed)
    quiet = {"resources.ray": False, "verification.replicas": 0, "report": False}
    with (
        tempfile.TemporaryDirectory() as folder,
        distopt.open_campaign(config, folder, overrides=quiet) as campaign,
    ):
        rounds, result = list(campaign.rounds()), campaign.finish()
    final = {
        "cost": result.sampled_time,
        "predicted": result.predicted.value,
        "true": true_yield(kind, config, result.protocol.values),
    }
    shown = rounds[1:2] if kind == "chain" else rounds  # its true yields are costly
    history = [
        {
            "cost": each.sampled_time,
            "predicted": each.predicted,
            "true": true_yield(kind, config, each.protocol.values),
        }
        for each in shown
    ]
    return {**final, "low": result.predicted.low, "high": result.predicted.high, "history": history}


def uniform(kind, seed, side):
    """Whole trajectories at every node. Each cost adds to the data of the one before."""
    config = settings(kind, seed)
    system, bounds = build.system(config), build.bounds(config)
    nodes = lattice(
        [np.linspace(a, b, side) for a, b in zip(bounds.lower, bounds.upper, strict=True)]
    )
    domain, lag_frames = (
        feasibility_set(nodes, bounds, 1.5 / (side - 1)),
        5 if kind == "chain" else 1,
    )
    frame_time, frames = config.model.lag / lag_frames, build.intervals(config) * lag_frames
    samples, made, rows = [], 0, []
    for cost in COSTS[kind]:
        more = round(cost / config.goal.duration / len(nodes)) - made
        for k, point in enumerate(build.complete(config, system.parameters, nodes)):
            stream = Stream(seed, f"grid {side}", len(samples))
            job = Job(more, None, Segment(np.tile(point, (frames, 1)), frame_time, stream))
            samples.append(Sample(k, run_job(system, job).trajectories, True))
        made += more
        local = Dataset.of(samples, nodes, frame_time).count(lag_frames)
        rows.append({"cost": cost})
        recipes = (
            {"paper": PAPER, "counts": Recipe()} if cost == COSTS[kind][0] else {"paper": PAPER}
        )
        for name, recipe in recipes.items():
            model = interpolate(local, domain, recipe, system.targets)
            study = Study(config, Fit(model, domain, fit_settings(config), []))
            problem, cache = checked_problem(study), GridCache(model, domain, 1 / 128, 1e9)
            values = solve(study, local_map(cache), problem).optima[0].values
            predicted = float(propagate(model, problem, values).yields[-1])
            rows[-1][name] = {"predicted": predicted, "true": true_yield(kind, config, values)}
    return rows


def case(folder, function, *arguments):
    path = folder / ("-".join(map(str, (function.__name__, *arguments))) + ".json")
    if not path.exists():
        path.write_text(json.dumps(function(*arguments)))
    return json.loads(path.read_text())


def score(cases):
    """The mean true yield, and the root-mean-square error of the prediction."""
    true, predicted = np.array([(each["true"], each["predicted"]) for each in cases]).T
    return true.mean(), np.sqrt(np.mean((predicted - true) ** 2))


def report(kind, campaigns, grids, axes):
    covered = sum(each["low"] <= each["true"] <= each["high"] for each in campaigns)
    reach = np.median([(each["high"] - each["low"]) / 2 for each in campaigns])
    gap = np.median([abs(each["predicted"] - each["true"]) for each in campaigns])
    print(f"\n{kind}: {covered} of {len(campaigns)} intervals cover the true yield.")
    print(f"The median half-width is {reach:.3f}, and the median error {gap:.3f}.\n")
    cost, ours = np.mean([each["cost"] for each in campaigns]), score(campaigns)
    print("| Sampling | Simulated time | True yield | Prediction error |\n|---|---|---|---|")
    print(f"| guided | {cost:,.0f} | {ours[0]:.3f} | {ours[1]:.3f} |")
    history = np.array([[*row.values()] for each in campaigns for row in each["history"]])
    parts = np.array_split(history[history[:, 0].argsort()], 1 if kind == "chain" else 5)
    earlier = [
        (p[:, 0].mean(), p[:, 2].mean(), np.sqrt(np.mean((p[:, 1] - p[:, 2]) ** 2))) for p in parts
    ]
    curves = {"guided": np.array([*(row for row in earlier if row[0] < cost), (cost, *ours)])}
    for side, seeds in grids.items():
        by_cost = list(zip(*seeds, strict=True))
        rows = [(cases[0]["cost"], *score([c["paper"] for c in cases])) for cases in by_cost]
        curves[f"{side} × {side} grid"] = np.array(rows)
        counted = (rows[0][0], *score([c["counts"] for c in by_cost[0]]))
        for name, row in [*(("paper", row) for row in rows), ("counts", counted)]:
            print(f"| {side} × {side}, {name} | {row[0]:,.0f} | {row[1]:.3f} | {row[2]:.3f} |")
    needed = min(matching_cost(curve, *ours) for name, curve in curves.items() if name != "guided")
    if np.isfinite(needed):
        print(f"\nThe best grid matches both figures at {needed / cost:.1f} times the cost.")
    else:
        print(f"\nNo grid matches both figures within {COSTS[kind][-1] / cost:.1f} times the cost.")
    colours = [BLUE, "#e69f00", "#d55e00", "#000000"]
    for ax, column, title in zip(axes, (1, 2), ("true yield", "prediction error"), strict=True):
        for (name, curve), colour in zip(curves.items(), colours, strict=True):
            ax.semilogx(curve[:, 0], curve[:, column], "o-", color=colour, label=name)
        ax.set(ylabel=title, xlabel="simulated time")
    axes[0].set_title(kind)
    axes[1].set_yscale("log")


def matching_cost(curve, true, error):
    """Where a curve of (cost, yield, error) first has both. Yields 0.002 apart are equal."""
    costs = np.geomspace(curve[0, 0], curve[-1, 0], 200)
    yields, errors = (np.interp(np.log(costs), np.log(curve[:, 0]), c) for c in curve.T[1:])
    return costs[(yields >= true - 0.002) & (errors <= error)].min(initial=np.inf)


def main(folder, kinds):
    folder.mkdir(parents=True, exist_ok=True)
    figure, axes = new_figure(2, len(kinds), (4 * len(kinds), 6))
    with ProcessPoolExecutor() as pool:
        for kind, column in zip(kinds, axes.T, strict=True):
            campaigns = [pool.submit(case, folder, guided, kind, s) for s in range(CAMPAIGNS[kind])]
            grids = {
                n: [pool.submit(case, folder, uniform, kind, s, n) for s in range(SEEDS)]
                for n in SIDES
            }
            results = {side: [each.result() for each in seeds] for side, seeds in grids.items()}
            report(kind, [each.result() for each in campaigns], results, column)
    legend_below(figure, axes[0, 0], 4)
    figure.savefig(folder / "sampling.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(CAMPAIGNS))
