"""Results in plain words, for the terminal and for notebooks."""

from collections import Counter
from functools import singledispatch
from typing import Any

import numpy as np

from distopt.data.checks import Check
from distopt.data.explanations import Explanation
from distopt.data.imports import Imported
from distopt.data.policies import Feedback
from distopt.data.results import STOP_REASONS, Result
from distopt.data.status import Status
from distopt.data.studies import Estimate, LagCheck, Simplified, Sweep
from distopt.data.yields import Yield, yield_text
from distopt.interpolation.domain import point_text
from distopt.markov.clusters import Clusters
from distopt.markov.labels import label_text, sort_labels
from distopt.markov.trajectories import Observed

_LISTED = 5
_LISTED_LABELS = 12
_LISTED_TIMES = 8


@singledispatch
def summary(answer: Any) -> list[str]:
    raise TypeError(f"{type(answer).__name__} has no summary")


def with_warnings(answer: Any) -> list[str]:
    return [*(f"Warning: {each}" for each in getattr(answer, "warnings", [])), *summary(answer)]


def frame_text(frame: Observed) -> str:
    """A frame's label as text, or for a box the number of clusters with each label.

    An unassigned frame is a question mark.
    """
    if isinstance(frame, Clusters):
        counts = Counter(frame.labels)
        return "; ".join(f"{counts[x]} of {label_text(x)}" for x in sort_labels(counts))
    return "?" if frame is None else label_text(frame)


def frame_json(frame: Observed) -> Any:
    if isinstance(frame, Clusters):
        return {"members": frame.members.tolist(), "labels": frame.labels}
    return frame


def yields(predicted: Yield, verified: Yield | None) -> list[str]:
    lines = [f"  verified   {verified or 'not simulated'}", *_worst(verified)]
    return [*lines, f"  predicted  {predicted}", *_worst(predicted)]


def _worst(nominal: Yield | None) -> list[str]:
    if not (nominal and nominal.worst):
        return []
    offsets = (f"{name} {size:+g}" for name, size in (nominal.worst.offsets or {}).items() if size)
    return [f"    at worst {nominal.worst}, with {', '.join(offsets) or 'no offset'}"]


@summary.register
def _(result: Result) -> list[str]:
    lines = [
        f"Yield of {result.name} at time {result.protocol.duration:g}, for {result.subject}",
        *_of_boxes(result.predicted),
        "Optimized protocol",
        *yields(result.predicted, result.verified),
        f"Best constant, {point_text(result.constant.parameters)}",
        *yields(result.constant.predicted, result.constant.verified),
    ]
    for baseline in result.baselines[1:]:
        lines.append(f"Best {baseline.name} protocol, {baseline.description}")
        lines += yields(baseline.predicted, baseline.verified)
    if result.plain:
        lines.append("The best protocol for an ideal apparatus, on this one")
        lines += yields(result.plain.predicted, result.plain.verified)
    if cycle := result.cycle:
        lines += ["Best protocol without cycles", *yields(cycle.free, None)]
        lines.append(f"The protocol, with {cycle.count} × a cycle of {cycle.period:g}:")
        lines += (
            f"  {part}: {hold.duration:g} at {point_text(hold.values)}"
            for part, _, hold in cycle.program
        )
    lines += (
        f"The best design has {name} = {own.value:.4g}."
        for name, own in (result.design or {}).items()
    )
    lines += map(str, filter(None, [result.reach, *result.gains]))
    if result.unbeaten:
        lines.append(f"The gain over the best {' or '.join(result.unbeaten)} is not significant.")
    if result.sampled_time:
        growths = len({node.round for node in result.nodes if node.reason == "edge"})
        lines.append(
            f"Sampled {len(result.nodes)} nodes for a time of {result.sampled_time:,.6g}. "
            f"The feasibility set grew in {growths} of {result.rounds} rounds."
        )
    if result.devices:
        lost = sum(loss.trajectories for loss in result.lost)
        lines.append(
            f"Simulated on {' and '.join(f'{device.upper()}s' for device in result.devices)}. "
            + (
                f"Lost trajectories: {lost:,}; result.json lists them."
                if lost
                else "No trajectory was lost."
            )
        )
    if result.suggestions:
        lines.append("Worth simulating next, best first:")
        lines += [f"  {point_text(node.parameters)} ({node.advice})" for node in result.suggestions]
    return [*lines, f"Stopped: {STOP_REASONS[result.stop_reason]}."]


@summary.register
def _(explanation: Explanation) -> list[str]:
    lines = _explained("The protocol", explanation)
    if explanation.constant:
        point = dict(
            zip(explanation.protocol.names, explanation.constant.protocol.values[0], strict=True)
        )
        lines += _explained(f"The best constant, {point_text(point)},", explanation.constant)
        lines.append("The gain over the constant, by trap:")
        largest = sorted(explanation.gains, key=lambda state: -abs(explanation.gains[state]))[
            :_LISTED
        ]
        lines += [
            f"  {gain:+.3f}  {label_text(x)}"
            for x, gain in explanation.gains.items()
            if x in largest
        ]
    lines.append("Where an error in a single interval costs most:")
    for name, loss in explanation.losses.items():
        side, values = max(("low", loss.low), ("high", loss.high), key=lambda pair: pair[1].max())
        when = explanation.times[values.argmax()]
        lines.append(f"  {values.max():.2g}  {name} too {side} by {loss.size} at time {when:g}")
    if kinetics := explanation.kinetics:
        slowest = ", ".join(f"{time:.4g}" for time in kinetics.timescales)
        mean = f"{kinetics.passage_time:.4g}".replace("inf", "infinite, since some never get there")
        lines.append(f"The slowest implied timescales are {slowest or 'all shorter than the lag'}.")
        lines.append(f"The mean first-passage time from the start to the target is {mean}.")
    return lines


def _explained(name: str, explanation: Explanation) -> list[str]:
    counted = explanation.verified
    verified = f", and {yield_text(counted.final_yield)} in its verification" if counted else ""
    lines = [f"{name} yields {yield_text(explanation.final_yield)} in the model{verified}."]
    lines.append("  The main pathways, with their shares of the yield and the time of each step:")
    for pathway in explanation.pathways[:_LISTED]:
        first, *later = map(label_text, pathway.states)
        steps = (f" -> {x} ({time:.4g})" for x, time in zip(later, pathway.times, strict=True))
        lines.append(f"    {pathway.share:.3f}  {first}{''.join(steps)}")
    lines.append("  The main traps, with their shares of all:")
    shares = {trap.state: trap.share for trap in counted.traps} if counted else {}
    for trap in explanation.traps[:_LISTED]:
        seen = f" (verified {shares.get(trap.state, 0):.3f})" if counted else ""
        lines.append(
            f"    {trap.share:.3f}{seen}  {label_text(trap.state)}, lost by time {trap.time:g}"
        )
    return lines


@summary.register
def _(status: Status) -> list[str]:
    budget = f"{status.budget_time:,.10g}" if status.budget_time else "no limit"
    states = {
        "stopped": "stopped early; the same `distopt run` command resumes",
        "imported": "imported; `distopt optimize` uses it, and `distopt run` samples on",
    }
    rows = {
        "State": states.get(status.state, status.state),
        "Round": status.round,
        "Nodes": status.nodes,
        "Sampled time": f"{status.sampled_time:,.10g} of {status.planned_time:,.10g} planned "
        f"(budget: {budget})",
        "Feedback": status.of_feedback,
        "Left": status.left,
        "Predicted yield": status.predicted and yield_text(status.predicted),
        "Verified yield": status.verified and yield_text(status.verified),
        "Stopped": status.stop_reason and STOP_REASONS[status.stop_reason],
    }
    lines = [f"{name:<16} {value}" for name, value in rows.items() if value is not None]
    if protocol := status.protocol:
        shown = np.unique(
            np.linspace(0, len(protocol.values) - 1, _LISTED_TIMES).round().astype(int)
        )
        points = np.column_stack([protocol.times, protocol.values])[shown].tolist()
        lines.append("The best protocol so far, at some times:")
        lines += table([dict(zip(("time", *protocol.names), row, strict=True)) for row in points])
    if status.tests:
        tested = "a policy" if status.feedback == "running" else "it"
        lines.append(f"The runs that have tested {tested}, and the model's forecasts for them:")
    return lines + [
        f"  {test.stage}: {yield_text(test.simulated)} in {test.finished:,} of {test.planned:,} "
        f"runs, against a forecast of {yield_text(test.forecast)}"
        for test in status.tests
    ]


def table(rows: list[dict[str, float]]) -> list[str]:
    def cell(value: float) -> str:
        return ("yes" if value else "no") if isinstance(value, bool) else f"{value:.4g}"

    lines = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in lines]


@summary.register
def _(sweep: Sweep) -> list[str]:
    if sweep.over != "constant":
        return table(sweep.rows)
    best = sorted(sweep.rows, key=lambda row: -row["predicted"])[:10]
    return [f"The best of {len(sweep.rows)} constant protocols:", *table(best)]


@summary.register
def _(simplified: Simplified) -> list[str]:
    lines = [
        f"{step.start:g} to {step.end:g}: {step.kind} {point_text(step.first)}"
        + (f" to {point_text(step.last)}" if step.kind == "ramp" else "")
        for step in simplified.steps
    ]
    change = "costs" if simplified.cost >= 0 else "gains"
    return [
        *lines,
        f"Predicted yield {simplified.predicted}",
        *_worst(simplified.predicted),
        f"That {change} {abs(simplified.cost):.3f} against the original's {simplified.original}.",
    ]


@summary.register
def _(estimate: Estimate) -> list[str]:
    errors = estimate.standard_errors or {}
    lines = [f"{n} = {v:.5g} ± {errors[n]:.2g}" for n, v in (estimate.parameters or {}).items()]
    count = len(estimate.times)
    stride = -(-count // 20)
    columns = estimate.times, estimate.measured, estimate.fitted, estimate.residuals.round(4)
    header = "time", "measured", "fitted", "residual"
    rows = [dict(zip(header, row, strict=True)) for row in zip(*columns, strict=True)]
    return [
        *lines,
        *table(rows[::stride]),
        f"Residuals of all {count} points: rms {estimate.rms:.3g}, χ² {estimate.chi_squared:.4g}.",
    ]


@summary.register
def _(feedback: Feedback) -> list[str]:
    rules = []
    for rule in feedback.rules:
        where = "In any state" if rule.states is None else f"In {rule.states}"
        rules.append(f"  {where} {rule.times(feedback.policy)}".rstrip() + f": {rule.action}")
    cost = feedback.cost_of_sight
    has_fixed_values = np.ptp(feedback.policy.courses[1:], axis=1).any()
    return [
        f"In brief, for a predicted {yield_text(feedback.rules_predicted)}, follow the first rule "
        "that fits",
        *rules,
        *(["  Values that the config fixes stay fixed."] if has_fixed_values else []),
        *filter(None, [feedback.attempts_text]),
        "With feedback",
        *yields(feedback.predicted, feedback.verified),
        *([] if cost is None else [f"  Full sight would add {yield_text(cost)}, as predicted."]),
        "Best protocol without feedback",
        *yields(feedback.open_loop_predicted, feedback.open_loop_verified),
    ]


@summary.register
def _(check: LagCheck) -> list[str]:
    return [*table(check.rows), check.advice, *check.findings]


@summary.register
def _(result: Yield) -> list[str]:
    kind = "Verified" if result.replicas else "Predicted"
    return [
        f"{kind} yield at time {result.times[-1]:g}: {result}",
        *_worst(result),
        *_of_boxes(result),
    ]


def _of_boxes(result: Yield) -> list[str]:
    return (
        [f"Yields are shares of a box's {result.subunits:,} subunits."] if result.subunits else []
    )


@summary.register
def _(data: Imported) -> list[str]:
    bounds = (f"{name} from {low:g} to {high:g}" for name, (low, high) in data.bounds.items())
    return [
        f"Imported {data.trajectories:,} trajectories with {data.frames:,} frames, at "
        f"{len(data.nodes):,} nodes and in {data.states:,} states.",
        f"The lag is {data.lag:g}, and frames are {data.frame_time:g} apart.",
        f"Bounds: {', '.join(bounds)}.",
    ]


@summary.register
def _(check: Check) -> list[str]:
    lines = [f"Problem: {problem}" for problem in check.problems]
    lines = lines or [f"No problem was found in {check.source}."]
    if not check.costs:
        return lines
    rows = [(c.stage, c.simulated_time, c.core_hours, c.disk_mb) for c in check.costs]
    rows.append(("Total", sum(row[1] for row in rows), check.core_hours, check.disk_mb))
    labels = [f"{label} ({count:,})" for label, count in check.labels.items()][:_LISTED_LABELS]
    if unlisted := len(check.labels) - len(labels):
        labels.append(f"{unlisted:,} more with --json")
    features = (
        f"The {check.features} features take {check.features_time:.0%} of that time, and "
        f"{_rough(check.features_mb)} MB."
    )
    return [
        *lines,
        f"Runs of length {check.probed_time:g} on a {str(check.device).upper()} saw "
        f"{check.states:,} states, and give this estimate:",
        f"{'':<22} {'simulated time':>14} {'core-hours':>11} {'disk (MB)':>10}",
        *(f"{s:<22} {t:>14,.10g} {_rough(h):>11} {_rough(d):>10}" for s, t, h, d in rows),
        *([features] if check.features else []),
        f"Labels, with their counts: {'; '.join(labels)}.",
        f"These runs propose model.lag = {check.proposed_lag:g}. `distopt check-lag` tests a "
        "lag on a run's data."
        if check.proposed_lag
        else "These runs show too little to propose a lag. More --seconds may help.",
        *filter(None, [check.unseen_target]),
    ]


def _rough(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.10g}"
