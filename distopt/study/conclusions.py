"""Completes a result with the data and the physics behind it, and a verdict on its gain."""

from dataclasses import replace

from distopt.config.identity import stored_physics
from distopt.data.results import Result
from distopt.data.yields import yield_text
from distopt.store.run import RunStore
from distopt.study.study import Study


def with_physics(result: Result, store: RunStore) -> Result:
    """The result, with the digest of its run's physics and any accepted edits to that."""
    if not (physics := stored_physics(store.header)):
        return result
    assert result.identity
    notes = [
        f"The run has gone on through an accepted edit of {edit}. If that changed the dynamics, "
        "sample anew in another folder."
        for edit in physics.edits
    ]
    return replace(
        result,
        identity=replace(result.identity, physics=physics.digest),
        edits=physics.edits,
        warnings=[*dict.fromkeys([*result.warnings, *notes])],
    )


def with_verdict(result: Result) -> Result:
    """The result, with warnings if it misses `goal.reach` or does not clearly beat a constant."""
    doubts = []
    if "constant" in result.unbeaten:
        doubts.append(
            "The gain over the best constant protocol is not significant. A constant may be all "
            "that you need. To resolve a small gain, raise the budget and verification.replicas."
        )
    found = result.verified or result.predicted
    found = found.worst or found
    if result.reach and (result.reach.time is None or found.high < result.reach.value):
        advice = "Lower that, or lengthen goal.duration."
        if result.reach.time:
            advice = "Set that a little higher, to get a longer protocol."
        gives = yield_text(found.value)
        doubts.append(f"The protocol gives {gives}, which is short of goal.reach. {advice}")
    return replace(result, warnings=[*result.warnings, *doubts])


def with_data(result: Result, study: Study) -> Result:
    """The result, with its run's physics, nodes, rounds, simulated time and failed batches."""
    assert study.store and study.counts
    history = study.store.history().until(study.counts.round)
    names = {request.name for plan in history.plans for request in plan.requests}
    return replace(
        with_physics(result, study.store),
        nodes=history.nodes,
        rounds=len(history.plans),
        sampled_time=history.sampled_time(own_trials=True),
        lost=[loss for name, loss in study.store.losses().items() if name in names],
    )
