"""Chooses the protocol to return, and predicts its yield and those of simpler protocols."""

from dataclasses import replace
from functools import partial

from distopt.arrays import tidy_time
from distopt.config import build
from distopt.control.ascent import Optimum
from distopt.control.baselines import best_baselines
from distopt.control.cycles import Cycles
from distopt.control.knots import Knots
from distopt.control.protocol import Protocol
from distopt.control.search import KEPT_OPTIMA, no_worse_than, search
from distopt.data.answers import Cycle, Hold
from distopt.data.formats import versions
from distopt.data.results import Baseline, Candidate, Constant, Result
from distopt.data.yields import Yield
from distopt.errors import TargetError
from distopt.estimation.data_warnings import held_warnings
from distopt.estimation.intervals import Scenario, optimized
from distopt.interpolation.cache import CacheMap
from distopt.study.designs import design_profiles
from distopt.study.scales import sampling_for, scale_warnings
from distopt.study.shortest import Durations
from distopt.study.solving import Solution
from distopt.study.study import Study


def choose(study: Study, solution: Solution, run: CacheMap, mention_edges: bool = True) -> Result:
    """Picks the protocol with the best objective after subtracting its optimism.

    The candidates are the solution's best optimum and the best constant, ramp and two-step
    protocols. Nothing in the result is verified yet.
    """
    problem = solution.problem
    method = study.search.method
    trusted = replace(problem, limits=solution.trust_region or problem.limits)
    baselines = _baselines(study, solution, run)
    eligible = [
        name for name, (optimum, _) in baselines.items() if _may_be_returned(optimum, solution)
    ]
    optima = solution.optima
    for name in eligible:
        optima = no_worse_than(baselines[name][0], optima, run, trusted, method)
    constant = solution.constant.values
    scenarios = {
        "optimized": optimized(trusted, optima[0].values, method),
        "unconstrained": optimized(
            solution.constant_problem, constant, method, _one_knot(solution)
        ),
        **{name: scenario for name, (_, scenario) in baselines.items()},
    }
    if problem.apparatus:
        ideal = replace(problem, apparatus=None)
        plain = search(run, ideal, study.search, constant[0], [optima[0].values])[0]
        scenarios["plain"] = replace(optimized(ideal, plain.values, method), problem=problem)
    if problem.shape:
        unshaped = replace(problem, shape=None)
        free = search(run, unshaped, study.search, constant[0], [optima[0].values])[0]
        scenarios["free"] = optimized(unshaped, free.values, method)
    predictions, overratings = study.fit.appraise([*scenarios.values()], run)
    yields = dict(zip(scenarios, predictions, strict=True))
    optimisms = dict(zip(scenarios, overratings, strict=True))
    if yields["optimized"].value == 0 and not problem.parts:
        raise TargetError(
            f"No allowed protocol was found that reaches {' or '.join(study.config.goal.target)}. "
            "Loosen the fixed values, rate limits or penalties, or lengthen the duration."
        )

    # Spikes that only fit the noise add to the objective, but as much to the optimism.
    candidates = {"optimized": optima[0]} | {name: baselines[name][0] for name in eligible}
    chosen = max(
        candidates, key=lambda name: round(candidates[name].objective - optimisms[name], 9)
    )
    best = candidates[chosen]
    optima = [best, *(optimum for optimum in optima if optimum is not best)][:KEPT_OPTIMA]
    finals = [yields[chosen].value, *study.fit.final_yields(problem, optima[1:])]

    protocol = partial(build.protocol, study.config)

    def baseline(name: str, scenario: str) -> Baseline:
        return Baseline(name, protocol(scenarios[scenario].values), yields[scenario], None)

    reach = None
    if level := study.config.goal.reach:
        durations = Durations(study, run, problem, [best.values])
        reach = durations.described(level, best.values, yields[chosen].worst or yields[chosen])
    named = {"constant": "unconstrained"} | {name: name for name in baselines}
    return Result(
        protocol=protocol(best.values),
        predicted=yields[chosen],
        verified=None,
        constant=Constant(study.domain.named(constant[0]), yields["unconstrained"], None),
        stop_reason=best.stop_reason,
        target=study.config.goal.target,
        source=f"a model of {len(study.model.states):,} states",
        optima=[
            Candidate(protocol(optimum.values), optimum.objective, final)
            for optimum, final in zip(optima, finals, strict=True)
        ],
        warnings=_warnings(study, solution, best, yields[chosen], mention_edges),
        baselines=[baseline(name, scenario) for name, scenario in named.items()],
        plain=baseline("plain", "plain") if problem.apparatus else None,
        cycle=_cycle(protocol(best.values), yields["free"]) if problem.shape else None,
        reach=reach,
        design=design_profiles(study, problem, best, yields[chosen].value, run),
        concentration=study.config.goal.concentration,
        identity=study.identity,
        versions=versions(),
        target_name=study.config.yield_name,
    )


def _cycle(protocol: Protocol, free: Yield) -> Cycle:
    timing = Cycles().timing(protocol.values)
    assert timing
    lengths = timing.lead, *timing.steps, timing.ending
    lead_in, *steps, ending = (
        Hold(tidy_time(length * protocol.interval), dict(zip(protocol.names, row, strict=True)))
        for length, row in zip(lengths, timing.rows(protocol.values).tolist(), strict=True)
    )
    period = tidy_time(sum(timing.steps) * protocol.interval)
    return Cycle(period, timing.count, steps, lead_in, ending, free)


def _warnings(
    study: Study, solution: Solution, best: Optimum, predicted: Yield, mention_edges: bool
) -> list[str]:
    warnings = [
        *held_warnings(study.domain),
        *(study.edge_warnings(best.values) if mention_edges else []),
        *scale_warnings(study.config, study.lattice.bounds, best.values),
        *predicted.warnings,
    ]
    least = best.objective + sampling_for(study.config, best.final_yield).precision
    if mention_edges and any(optimum.objective > least for optimum in solution.beyond):
        warnings.append(
            "The protocol is held back by the data: the model promises more under conditions that "
            "no run has met. `distopt run` with a larger budget would test that."
        )
    if best.stop_reason == "iterations":
        warnings.append("The optimizer was still climbing. Raise optimizer.max_iterations.")
    return warnings


def _baselines(
    study: Study, solution: Solution, run: CacheMap
) -> dict[str, tuple[Optimum, Scenario]]:
    """The best constant, ramp and two-step protocols that obey the problem's limits, by name.

    The constant is left out if it is the solution's unconstrained constant, or if none is allowed.
    """
    problem = solution.problem
    method = study.search.method
    found = {}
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
    """Whether a protocol has the problem's shape, and lies within any trust region."""
    if not solution.problem.has_shape(optimum.values):
        return False
    ends = solution.trust_region.trust_region if solution.trust_region else None
    return ends is None or bool((optimum.values.clip(ends[0], ends[1]) == optimum.values).all())


def _one_knot(solution: Solution) -> Knots:
    return Knots.constant(solution.problem.intervals)
