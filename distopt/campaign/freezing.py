"""Keeps a result fixed from the moment that its verification begins.

A resumed run searches again, and on another processor or release that search may end a little
elsewhere. Verifying its protocol would throw away the replicas so far, and verify twice.
"""

import logging
import math
from dataclasses import replace

from distopt.control.problem import Evaluation, Problem
from distopt.data.results import Result
from distopt.data.rounds import Frozen
from distopt.sampling.simulator import Archive
from distopt.store.run import RunStore
from distopt.study.scales import sampling_for
from distopt.study.study import Study

log = logging.getLogger("distopt")

_ROUNDING = 1e-3  # of the objective; the fits end at tolerances, which magnify rounding errors


def freeze(found: Result, study: Study, problem: Problem, archive: Archive) -> Result:
    """The result to verify: the one just `found`, or an earlier one that is being verified.

    The earlier one is kept if it is for the same data and goal, and about as good.
    """

    def objective(result: Result) -> float:
        return Evaluation(study.model, problem, result.protocol.values).value

    def is_same_answer(earlier: Result) -> bool:
        """Whether an earlier result is for the same data and goal as the new one.

        Store format 2 kept no digests of those, but another model or term moves the objective.
        """
        assert stored
        if earlier.identity:
            return earlier.identity == found.identity
        return math.isclose(objective(earlier), stored.objective, rel_tol=_ROUNDING)

    stored = archive.store.frozen()
    fresh = Frozen(found.to_dict(), objective(found))
    if stored:
        earlier = Result.from_dict(stored.result, study.config.model.lag, study.config.fixed)
        precision = sampling_for(study.config, found.predicted.value).precision
        if (
            (earlier.rounds, earlier.stop_reason) == (found.rounds, found.stop_reason)
            and _protocols(earlier) != _protocols(found)
            and is_same_answer(earlier)
            and fresh.objective < stored.objective + precision
        ):
            log.info("The protocol and its prediction stay as they were when verification began.")
            return replace(earlier, identity=found.identity, versions=found.versions)
    if fresh != stored:
        archive.writer.call(RunStore.write_frozen, fresh)
    return found


def _protocols(result: Result) -> list[object]:
    """All of a result's protocols that may be verified, in a form that can be compared."""
    others = [each.protocol for each in (*result.baselines, result.plain) if each]
    values = [protocol.values.tolist() for protocol in (result.protocol, *others)]
    return [result.constant.parameters, *values]
