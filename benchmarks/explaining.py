"""What explaining a protocol costs, in gradients. Usage: explaining.py FOLDER, with a result."""

import sys
from pathlib import Path

from measure import compare, race

from distopt.analysis.explaining import Explainer
from distopt.api.reporting import stored_result
from distopt.control.problem import Evaluation
from distopt.study.goal import pose
from distopt.study.study import open_study

if __name__ == "__main__":
    result, config, store = stored_result(Path(sys.argv[1]), None)
    study = open_study(config, store, last_round=result.rounds - 1)
    problem, values = pose(study), study.domain.project(result.protocol.values)
    times = race(
        lambda: Explainer(study, problem, values).explanation(),
        lambda: Evaluation(study.fit.approximate_model, problem, values).gradient,
    )
    compare(f"One explanation against one gradient, {len(study.model.states):,} states", *times)
