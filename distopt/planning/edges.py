"""Finds where a protocol presses on the edge of the feasibility set."""

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Optimum
from distopt.control.sensitivity import Adjoint
from distopt.interpolation.feasible import Triangulation
from distopt.study.solving import Solution
from distopt.study.study import Study


def cells_beyond(
    study: Study, solution: Solution, best: Adjoint, constant: Adjoint, least: float
) -> list[Floats]:
    """The new nodes needed where the best protocol or constant meets the feasibility set's edge.

    Each array has the missing corners of one grid cell. Cells that promise a gain in yield under
    `least` are left out.
    """
    if not isinstance(study.domain, Triangulation):
        return []
    points = np.concatenate([best.path.values, constant.path.values])
    # A constant moves as a whole, so its intervals share their mean slope.
    steady = np.broadcast_to(constant.gradient.mean(axis=0), constant.gradient.shape)
    design = solution.problem.limits.design  # and so does a design parameter
    slopes = np.concatenate([np.where(design, best.gradient.mean(axis=0), best.gradient), steady])
    optimum = solution.optima[0]
    if solution.problem.apparatus:
        # It is the set values that press on the edge. Where an offset leads, data are a must.
        wanted = np.vstack(
            [actual_values(study, solution, each) for each in (optimum, solution.constant)]
        )
        inside = study.domain.project(wanted)
        away = (
            np.sign(study.domain.offsets(wanted, inside).round(3))
            / study.lattice.cell
            / study.domain.slopes(inside)
        )
        points = np.vstack([points, optimum.values, inside])
        slopes = np.vstack([slopes, optimum.gradient, away])
    return study.lattice.beyond(study.domain, points, slopes, least)


def actual_values(study: Study, solution: Solution, optimum: Optimum) -> Floats:
    """All parameter values that an imperfect apparatus may apply for a protocol, one point per row.

    They may lie outside the feasibility set.
    """
    cases = solution.problem.apparatus.cases if solution.problem.apparatus else []
    return np.vstack(
        [case.actual(optimum.values, study.model.lag) for case in cases] or [optimum.values]
    )
