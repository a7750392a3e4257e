"""How the predicted yield depends on the duration, the smoothing, or a constant protocol."""

from collections.abc import Sequence
from functools import partial

from distopt.actors.interpolants import Interpolants
from distopt.control.constant import Steady
from distopt.control.problem import ModelMap
from distopt.data.studies import Sweep
from distopt.errors import InputError
from distopt.sampling.simulator import Progress
from distopt.study.choice import choose
from distopt.study.goal import target_states
from distopt.study.solving import checked_problem, run_protocols, serve, solve
from distopt.study.study import Study


def map_constants(study: Study, run: ModelMap, most: int) -> Sweep:
    """The yields of the constant protocols on a grid of at `most` so many points."""
    grid = study.domain.grid(most, move=False)
    if not len(grid):
        raise InputError(f"No point of a grid of {most} lies in the feasibility set. Ask for more.")
    found = run(partial(study.fit.steady, problem=checked_problem(study)), list(grid))
    rows = [
        {**study.domain.named(point), "predicted": steady.final} | _equilibrium(steady)
        for point, steady in zip(grid, found, strict=True)
    ]
    return Sweep("constant", rows, [], [*study.fit.notes, *_not_unique(found), *_never_left(study)])


def optimize_each(
    over: str, variants: Sequence[Study], pool: Interpolants, progress: Progress
) -> Sweep:
    """Optimizes a protocol for each of the `variants`, and tabulates the predicted yields.

    They differ in what `over` names, the duration or the smoothing. Each search also starts from
    the protocol before.
    """
    rows = []
    protocols = []
    constants = []
    warnings = []
    earlier = run_protocols(variants[0])
    for number, study in enumerate(variants):
        progress(f"Sweeping the {over}", number, len(variants))
        problem = checked_problem(study)
        run = serve(pool, study, problem)
        solution = solve(study, run, problem, earlier)
        result = choose(study, solution, run)
        values = result.protocol.values
        predicted = result.predicted
        steady = study.fit.steady(study.model, solution.constant.values[0], solution.problem)
        config = study.config
        swept = config.goal.duration if over == "duration" else config.optimizer.smoothing
        roughness = len(values) / 2 * (study.domain.offsets(values[1:], values[:-1]) ** 2).sum()
        rows.append(
            {
                over: swept,
                "predicted": predicted.value,
                "low": predicted.low,
                "high": predicted.high,
            }
            | ({"worst": predicted.worst.value} if predicted.worst else {})
            | {"roughness": float(roughness), "constant": steady.final}
            | _equilibrium(steady)
        )
        protocols.append(result.protocol)
        constants.append(steady)
        warnings += [f"At {over} {swept:g}: {doubt}" for doubt in result.warnings]
        earlier = [values]
    doubts = [*_not_unique(constants), *_never_left(variants[0])]
    return Sweep(over, rows, protocols, [*doubts, *warnings])


def _equilibrium(steady: Steady) -> dict[str, float]:
    return {"equilibrium": steady.equilibrium, "unique": steady.unique}


def _not_unique(found: list[Steady]) -> list[str]:
    count = sum(not steady.unique for steady in found)
    if not count:
        return []
    return [
        f"The equilibrium is not unique in {count} of {len(found)} rows: the model has several "
        "sets of states that it never leaves. Those rows give the limit from the chosen start."
    ]


def _never_left(study: Study) -> list[str]:
    target = target_states(study)
    if not study.counts or study.fit.links(study.domain.centre[None])[target][:, ~target].sum():
        return []
    return [
        "No run was seen to leave the target, so the model keeps it for ever, and its equilibrium "
        "yields are only upper bounds. To measure them, add runs that start in the target."
    ]
