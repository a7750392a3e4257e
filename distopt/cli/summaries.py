"""Results in plain words."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distopt.api import Result, Status, Yield

_STOPS = {
    "converged": "converged",
    "budget": "the budget is spent; raise [budget] and run again to go on",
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
