"""Results in plain words."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distopt.api import Estimate, Feedback, LagCheck, Result, Simplified, Status, Sweep, Yield

_STOPS = {
    "converged": "converged",
    "budget": "the budget is spent; raise [budget] and run again to go on",
    "user": "by the script's own rule",
    "iterations": "the optimizer ran out of iterations",
}


def point(parameters: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in parameters.items())


def yields(predicted: "Yield", verified: "Yield | None") -> list[str]:
    return [f"  verified   {verified or 'not simulated'}", f"  predicted  {predicted}"]


def result(result: "Result") -> list[str]:
    lines = [
        f"Yield of {' or '.join(result.target)} at time {result.protocol.duration:g}, "
        f"for {result.source}",
        "Optimized protocol",
        *yields(result.predicted, result.verified),
        f"Best constant, {point(result.constant.parameters)}",
        *yields(result.constant.predicted, result.constant.verified),
    ]
    if result.nodes:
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
    return [*lines, f"Stopped: {_STOPS[result.stop_reason]}."]


def status(status: "Status") -> list[str]:
    budget = f"{status.budget_time:,.10g}" if status.budget_time else "no limit"
    states = {"stopped": "stopped early; the same `distopt run` command resumes"}
    rows = {
        "State": states.get(status.state, status.state),
        "Round": status.round,
        "Nodes": status.nodes,
        "Sampled time": f"{status.sampled_time:,.10g} of {status.planned_time:,.10g} planned "
        f"(budget: {budget})",
        "Predicted yield": status.predicted and f"{status.predicted:.3f}",
        "Verified yield": status.verified and f"{status.verified:.3f}",
        "Stopped": status.stop_reason and _STOPS[status.stop_reason],
    }
    return [f"{name:<16} {value}" for name, value in rows.items() if value is not None]


def table(rows: list[dict[str, float]]) -> list[str]:
    def cell(value: float) -> str:
        return ("no", "yes")[value] if isinstance(value, bool) else f"{value:.4g}"

    lines = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in lines]


def sweep(sweep: "Sweep") -> list[str]:
    if sweep.over != "constant":
        return table(sweep.rows)
    best = sorted(sweep.rows, key=lambda row: -row["predicted"])[:10]
    return [f"The best of {len(sweep.rows)} constant protocols:", *table(best)]


def simplified(simplified: "Simplified") -> list[str]:
    lines = [
        f"{step.start:g} to {step.end:g}: {step.kind} {point(step.first)}"
        + f" to {point(step.last)}" * (step.kind == "ramp")
        for step in simplified.steps
    ]
    change = "costs" if simplified.cost >= 0 else "gains"
    return [
        *lines,
        f"Predicted yield {simplified.predicted}",
        f"That {change} {abs(simplified.cost):.3f} against the original's {simplified.original}.",
    ]


def estimate(estimate: "Estimate") -> list[str]:
    errors = estimate.standard_errors or {}
    lines = [f"{n} = {v:.5g} ± {errors[n]:.2g}" for n, v in (estimate.parameters or {}).items()]
    count, stride = len(estimate.times), -(-len(estimate.times) // 20)
    columns = estimate.times, estimate.measured, estimate.fitted, estimate.residuals.round(4)
    header = "time", "measured", "fitted", "residual"
    rows = [dict(zip(header, row, strict=True)) for row in zip(*columns, strict=True)]
    return [
        *lines,
        *table(rows[::stride]),
        f"Residuals of all {count} points: rms {estimate.rms:.3g}, χ² {estimate.chi_squared:.4g}.",
    ]


def feedback(feedback: "Feedback") -> list[str]:
    return [
        "With feedback",
        *yields(feedback.predicted, feedback.verified),
        "Best protocol without feedback",
        *yields(feedback.open_loop_predicted, feedback.open_loop_verified),
    ]


def lag_check(check: "LagCheck") -> list[str]:
    verdicts = {
        "good": "is long enough: its models reproduce the sampled curves within their noise",
        "too short": "is too short: its models miss the sampled curves",
        "inconclusive": "cannot be judged: there are too few trajectories to show an error",
    }
    if check.suggested:
        advice = f"Suggested lag: {check.suggested:g}."
    elif check.verdict == "too short":
        advice = "No lag that was tried passes. Use finer states, or sample longer trajectories."
    else:
        advice = "Sample more trajectories."
    return [*table(check.rows), f"The lag {check.lag:g} {verdicts[check.verdict]}.", advice]
