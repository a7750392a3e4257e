"""Puts a solution into a result: its predictions, its baselines, and the doubts about them."""

from dataclasses import replace

from distopt.config.identity import stored_physics
from distopt.control.ascent import Optimum
from distopt.control.baselines import best_baselines
from distopt.control.knots import Knots
from distopt.control.protocol import Protocol
from distopt.control.search import KEPT_OPTIMA, no_worse_than, search
from distopt.data.formats import versions
from distopt.data.results import Baseline, Candidate, Constant, Result
from distopt.errors import TargetError
from distopt.estimation.fit import held_warnings
from distopt.estimation.intervals import Scenario, optimized
from distopt.interpolation.cache import CacheMap
from distopt.store.run import RunStore
from distopt.study.scales import scale_warnings
from distopt.study.solving import Solution
from distopt.study.study import Study


def conclude(study: Study, solution: Solution, run: CacheMap, mention_edges: bool = True) -> Result:
    """The predictions for a solution. Nothing is verified yet."""
    config, problem, method = study.config, solution.problem, study.search.method
    simple, optima = _baselines(study, solution, run), solution.optima
    bounded = replace(problem, limits=solution.trust_region or problem.limits)
    for optimum, _ in simple.values():
        if _may_be_returned(optimum, solution):
            optima = no_worse_than(optimum, optima, run, bounded, method)
    best, constant = optima[0], solution.constant.values
    scenarios = {
        "optimized": optimized(bounded, best.values, method),
        "yardstick": optimized(solution.constant_problem, constant, method, _one_knot(solution)),
        **{name: scenario for name, (_, scenario) in simple.items()},
    }
    if problem.apparatus:
        ideal = replace(problem, apparatus=None)
        plain = search(run, ideal, study.search, constant[0], [best.values])[0]
        scenarios["plain"] = replace(optimized(ideal, plain.values, method), problem=problem)
    predictions, overratings = study.fit.appraise([*scenarios.values()], run)
    yields = dict(zip(scenarios, predictions, strict=True))
    optimisms = dict(zip(scenarios, overratings, strict=True))
    if yields["optimized"].value == 0:
        raise TargetError(
            f"No allowed protocol was found that reaches {' or '.join(config.goal.target)}. "
            "Loosen the fixed values, rate limits or penalties, or lengthen the duration."
        )

    # Spikes that only fit the noise add to the objective, but as much to the optimism.
    merit = best.objective - optimisms["optimized"]
    for name, (optimum, _) in simple.items():
        if (
            _may_be_returned(optimum, solution)
            and optimum.objective - optimisms[name] > merit + 1e-9
        ):
            best, yields["optimized"] = optimum, yields[name]
            merit = optimum.objective - optimisms[name]
    optima = [best, *(each for each in optima if each is not best)][:KEPT_OPTIMA]

    def protocol(optimum: Optimum) -> Protocol:
        return Protocol(study.domain.names, config.model.lag, optimum.values)

    baselines = [
        Baseline(n, protocol(optimum), yields[n], None) for n, (optimum, _) in simple.items()
    ]
    if "constant" not in simple:
        baselines.insert(
            0, Baseline("constant", protocol(solution.constant), yields["yardstick"], None)
        )
    finals = [yields["optimized"].value, *study.fit.final_yields(problem, optima[1:])]
    warnings = [
        *held_warnings(study.domain),
        *(study.edge_warnings(best.values) if mention_edges else []),
        *scale_warnings(config, study.lattice.bounds, best.values),
        *yields["optimized"].warnings,
    ]
    if solution.beyond and mention_edges:
        warnings.append(
            "The protocol is held back by the data: the model promises more at shares of free "
            "subunits that no run had at such parameters. Runs along protocols would show."
        )
    if best.stop_reason == "iterations":
        warnings.append("The optimizer was still climbing. Raise optimizer.max_iterations.")
    return Result(
        protocol=protocol(best),
        predicted=yields["optimized"],
        verified=None,
        constant=Constant(study.domain.named(constant[0]), yields["yardstick"], None),
        stop_reason=best.stop_reason,
        target=config.goal.target,
        source=f"a model of {len(study.model.states):,} states",
        optima=[*map(Candidate, map(protocol, optima), (o.objective for o in optima), finals)],
        warnings=warnings,
        baselines=baselines,
        plain=Baseline("plain", protocol(plain), yields["plain"], None)
        if problem.apparatus
        else None,
        identity=study.identity,
        versions=versions(),
    )


def with_physics(result: Result, store: RunStore) -> Result:
    """Adds the physics that a run has simulated, and the edits of it that were accepted."""
    if not (physics := stored_physics(store.header)):
        return result
    assert result.identity
    notes = [f"The run has gone on through an accepted edit of {edit}." for edit in physics.edits]
    return replace(
        result,
        identity=replace(result.identity, physics=physics.digest),
        edits=physics.edits,
        warnings=[*dict.fromkeys([*result.warnings, *notes])],
    )


def with_verdict(result: Result) -> Result:
    """Warns if a final result does not show that changing the parameters gains anything."""
    if "constant" not in result.unbeaten:
        return result
    doubt = "The gain over the best constant protocol is not significant."
    return replace(result, warnings=[*result.warnings, doubt])


def _baselines(
    study: Study, solution: Solution, run: CacheMap
) -> dict[str, tuple[Optimum, Scenario]]:
    """The best plain protocols that obey the limits, without a constant that is known already."""
    problem, method, found = solution.problem, study.search.method, {}
    if solution.constrained_constant and solution.constrained_constant is not solution.constant:
        found["constant"] = solution.constrained_constant, _one_knot(solution)
    constant = (solution.constrained_constant or solution.constant).values
    guesses = [solution.optima[0].values, constant]
    found |= best_baselines(run, problem, method, constant[0], guesses)
    return {
        name: (optimum, optimized(problem, optimum.values, method, knots))
        for name, (optimum, knots) in found.items()
    }


def _may_be_returned(optimum: Optimum, solution: Solution) -> bool:
    """After a contest, only protocols near one that has been run."""
    ends = solution.trust_region.trust_region if solution.trust_region else None
    return ends is None or bool((optimum.values.clip(ends[0], ends[1]) == optimum.values).all())


def _one_knot(solution: Solution) -> Knots:
    return Knots.constant(solution.problem.intervals)
