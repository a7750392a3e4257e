"""Search directions for the local optimizer: the paper's IMEX step, and L-BFGS.

Points and gradients have a row for each knot, in scaled units. `stiffness` is the weight of the
smoothing penalty, and D is minus the second difference.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded

from distopt.arrays import Floats

#: A linear map of steps.
Operator = Callable[[Floats], Floats]

_MEMORY = 12
_SOFTER = 0.3  # the slowest changes bend the objective less than the last step did
_WALL = 1e3  # how much stiffer the metric is across an active constraint


def imex_increment(gradient: Floats, step: float, stiffness: float) -> Floats:
    """The implicit-explicit step Δ that solves `(I + step × stiffness × D) Δ = step × gradient`."""
    coupling = step * stiffness
    bands = np.outer([-coupling, 1 + 2 * coupling, -coupling], np.ones(len(gradient)))
    bands[1, 0] -= coupling
    bands[1, -1] -= coupling
    return solve_banded((1, 1), bands, step * gradient, check_finite=False)


@dataclass
class QuasiNewton:
    """L-BFGS search directions along the active constraints.

    No step moves a value by more than `longest`. The initial Hessian is that of the smoothing
    penalty, plus one curvature for all other terms, which counts for a knot as many times as it
    `spans` intervals. `pairs` holds the latest steps, each with the fall of the gradient along it.
    """

    stiffness: float
    longest: float
    spans: Floats
    pairs: deque[tuple[Floats, Floats]] = field(default_factory=lambda: deque(maxlen=_MEMORY))

    def direction(self, free: Floats, along: Operator) -> Floats:
        """The next L-BFGS step.

        `along` projects along the active constraints, and `free` is the gradient so projected.
        """
        moving = abs(free) > 1e-7 * abs(free).max()
        pairs = [(s * moving, y * moving) for s, y in self.pairs]
        pairs = [(s, y) for s, y in pairs if np.vdot(s, y) > 1e-3 * _norm(s) * _norm(y)]
        direction = free.copy()
        factors = []
        for s, y in reversed(pairs):
            factors.append(np.vdot(s, direction) / np.vdot(s, y))
            direction -= factors[-1] * y
        if pairs:
            s, y = pairs[-1]
            bends = np.diff(s, n=2, axis=0, prepend=s[:1], append=s[-1:])
            curvature = _SOFTER * _norm(y + self.stiffness * bends * moving) / _norm(s)
            inverse = self._inverse_metric(curvature, along, free.shape)
            direction = inverse(direction) * (np.vdot(s, y) / np.vdot(y, inverse(y)))
        else:
            curvature = 2 * float(abs(free).max()) / self.longest
            direction = self._inverse_metric(curvature, along, free.shape)(direction)
        for (s, y), factor in zip(pairs, reversed(factors), strict=True):
            direction += (factor - np.vdot(y, direction) / np.vdot(s, y)) * s
        direction = along(direction)
        shrink = self.longest / max(float(abs(direction).max()), 1e-300)
        return direction * (min(shrink, 1) if pairs else shrink / 2)

    def _inverse_metric(
        self, curvature: float, along: Operator, shape: tuple[int, ...]
    ) -> Operator:
        """The initial inverse Hessian of L-BFGS, up to a factor.

        It inverts `curvature × I + stiffness × D` for the values that no constraint holds.
        Smoothing reaches over many intervals, so it must know which of them cannot follow.
        """
        count, size = shape
        coupling = self.stiffness / max(curvature, 1e-9 * self.stiffness, 1e-300)
        if not coupling:
            return lambda step: step / self.spans
        units = np.eye(size)[:, None].repeat(count, axis=1)
        normals = np.array([unit - along(unit) for unit in units]).round(6)
        walls = _WALL * (1 + coupling) * np.einsum("jnm,knm->njk", normals, normals)
        bands = np.zeros((size + 1, count, size))
        for k in range(size):
            bands[k, :, : size - k] = np.diagonal(walls, k, 1, 2)
        bands[0] += 1
        bands[0, 1:] += coupling
        bands[0, :-1] += coupling
        bands[size, :-1] = -coupling
        factor = cholesky_banded(bands.reshape(size + 1, -1), lower=True, check_finite=False), True
        return lambda step: cho_solve_banded(factor, step.ravel(), check_finite=False).reshape(
            shape
        )


def _norm(vector: Floats) -> float:
    return float(np.linalg.norm(vector))
