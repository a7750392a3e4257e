"""Keeps a result fixed from the moment that its verification begins.

A resumed run searches again, and on another processor or release that search may end a little
elsewhere. Verifying its protocol would throw away the replicas so far, and verify twice.
"""

import logging
import math

from distopt.campaign.scales import sampling_for
from distopt.campaign.study import Study
from distopt.control.problem import Evaluation, Problem
from distopt.data.results import Result
from distopt.data.rounds import Frozen
from distopt.sampling.simulator import Archive
from distopt.store.run import RunStore

log = logging.getLogger("distopt")

_ROUNDING = 1e-3  # of the objective; the fits end at tolerances, which magnify rounding errors


def freeze(found: Result, study: Study, problem: Problem, archive: Archive) -> Result:
    """The result to verify: the one just `found`, unless an earlier one still holds."""

    def objective(result: Result) -> float:
        return Evaluation(study.model, problem, result.protocol.values).value

    stored, fresh = archive.store.frozen(), Frozen(found.to_dict(), objective(found))
    if stored:
        earlier = Result.from_dict(stored.result, study.config.model.lag)
        precision = sampling_for(study.config, found.predicted.value).precision
        if (
            (earlier.rounds, earlier.stop_reason) == (found.rounds, found.stop_reason)
            and _protocols(earlier) != _protocols(found)
            # The user's files and objects may have changed under the same config.
            and math.isclose(objective(earlier), stored.objective, rel_tol=_ROUNDING)
            and fresh.objective < stored.objective + precision
        ):
            log.info("The protocol and its prediction stay as they were when verification began.")
            return earlier
    if fresh != stored:
        archive.writer.call(RunStore.write_frozen, fresh)
    return found


def _protocols(result: Result) -> list[object]:
    """All that may be verified."""
    others = [each.protocol for each in (*result.baselines, result.plain) if each]
    values = [protocol.values.tolist() for protocol in (result.protocol, *others)]
    return [result.constant.parameters, *values]
