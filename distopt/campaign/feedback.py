"""Finds a feedback policy on a model, corrects the model by trials of it, and verifies it."""

from dataclasses import dataclass, replace

from distopt.actors.interpolants import Interpolants
from distopt.arrays import Floats
from distopt.campaign.closed_loop import learn_from, simulate_policy
from distopt.campaign.verification import Verifier, disagreement, run_verifier
from distopt.config.checks import check_numbers
from distopt.control.feedback import check_feedback, exact_policy, replanning_policy
from distopt.control.problem import Problem, local_map, propagate
from distopt.data.results import Result
from distopt.data.studies import Feedback, Policy
from distopt.errors import InputError
from distopt.estimation.intervals import Scenario
from distopt.interpolation.cache import CacheMap
from distopt.sampling.simulator import Progress, Simulator
from distopt.study.choice import choose
from distopt.study.solving import checked_problem, run_protocols, serve, solve
from distopt.study.study import Study


@dataclass
class PolicySearch:
    """The search for a policy, which starts from the best protocol without feedback.

    Attributes:
        open_loop: The result for that protocol.
        method: `exact` for dynamic programming over the `grid`, or else `replan`.
        taught: The study with all trials so far as further data. `run` serves its model.
    """

    study: Study
    pool: Interpolants
    problem: Problem
    open_loop: Result
    method: str
    grid: Floats
    progress: Progress
    taught: Study
    run: CacheMap

    @classmethod
    def of(
        cls, study: Study, pool: Interpolants, method: str, points: int, progress: Progress
    ) -> "PolicySearch":
        """Checks that a policy can serve the study's goal, and optimizes without feedback."""
        study.kind.check_feedback()
        problem = checked_problem(study)
        check_feedback(problem)
        sizes = {"intervals": problem.intervals, "states": len(problem.start)}
        check_numbers("A policy", sizes | {"parameters": len(study.config.controls)})
        if problem.apparatus:
            raise InputError(
                "A policy assumes that the system sees each value at once and exactly. Remove the "
                "parameters' offset and response_time, or use `distopt optimize`."
            )
        progress("Optimizing", 0, 1)
        run = serve(pool, study, problem)
        open_loop = choose(study, solve(study, run, problem, run_protocols(study)), run)
        grid = problem.domain.grid(points)
        return cls(study, pool, problem, open_loop, method, grid, progress, study, run)

    def policy(self) -> Policy:
        """The best feedback policy on the model, including what trial runs have added to that."""
        self.progress("Computing the policy", 0, 1)
        protocol = self.open_loop.protocol
        if self.method == "exact":
            values = exact_policy(self.run, self.problem, protocol.values, self.grid)
        else:
            climbing = self.study.search.method
            values = replanning_policy(self.run, self.problem, protocol.values, climbing)
        return Policy(self.study.model.states, values, protocol)

    def predicted(self, policy: Policy | None = None) -> Feedback:
        """A feedback policy's predicted yield, beside that of the best protocol without feedback.

        By default, the policy is the best one on the model.
        """
        policy = policy or self.policy()
        problem = self.problem
        grid = self.grid
        best = self.open_loop.protocol.values
        # The exact policy exploits a model's errors most, so its optimism serves for both methods.
        scenario = Scenario(
            problem,
            policy.values,
            lambda model: exact_policy(local_map(model), problem, best, grid),
        )
        (predicted,) = self.taught.fit.predict([scenario], self.run)
        path = propagate(self.taught.fit.approximate_model, problem, policy.values)
        usual = policy.values[range(len(best)), path.probabilities[:-1].argmax(axis=1)]
        warnings = [*self.study.edge_warnings(usual), *predicted.warnings]
        if len(problem.terms) > 1:
            warnings.append("The policy maximizes the final yield, and ignores the other terms.")
        return Feedback(policy, predicted, None, self.open_loop.predicted, None, warnings)

    def verified(self, verifier: Verifier, simulator: Simulator, trials: int) -> Feedback:
        """Verifies the feedback policy and the best protocol without feedback by simulation.

        First the policy is run `trials` times, and the model refitted to those runs, if it can
        learn from them.
        """
        study = self.study
        verifier = open_loop_verifier = replace(verifier, known=study.labels)
        if simulator.archive:
            open_loop_verifier = run_verifier(study, verifier.system, simulator.archive.store)
            verifier = replace(verifier, basis=open_loop_verifier.basis)
        learns = study.counts and not study.fit.settings.estimator.needs_constant_runs
        policy = self.policy()
        for number in range(trials if learns else 0):
            policy = self.policy() if number else policy
            trial = replace(verifier, purpose=f"trial-{number}")
            runs = simulate_policy(study, policy, trial, simulator, "Trying the policy")
            self.taught = learn_from(runs, self.taught)
            self.run = serve(self.pool, self.taught, self.problem)
        runs = simulate_policy(study, policy, verifier, simulator, "Verifying the policy")
        protocol = self.open_loop.protocol
        count = study.config.replicas
        verified = verifier.tally([runs.trajectories], protocol.interval, count)
        (open_loop,) = open_loop_verifier.measure({"protocol": (protocol, count)}, simulator)
        result = self.predicted(policy)
        warnings = [*disagreement(result.predicted, verified), *result.warnings]
        if runs.unknown > 0.001:
            warnings.append(
                f"{runs.unknown:.1%} of the observations found a state that the model lacks. "
                "They followed the protocol without feedback."
            )
        return replace(result, verified=verified, open_loop_verified=open_loop, warnings=warnings)
