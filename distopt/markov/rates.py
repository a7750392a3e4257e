"""A model from transition rates: `P(θ) = exp(lag Q(θ))`, with exact derivatives."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from distopt.arrays import ROUNDING, Floats
from distopt.errors import InputError
from distopt.markov.labels import Label, Predicate, as_label
from distopt.markov.matrices import Matrices
from distopt.markov.model import Model

Rates = Callable[[Floats], tuple[Any, Sequence[Any]]]

# Entries this small are dropped. Over 10,000 intervals and states they move no yield by 1e-8.
_NEGLIGIBLE = 1e-16
_JUMPS_PER_STEP = 2.0
_MOST_DENSE = 40  # states; up to here, sparse products cost more than they save
_SERIES_TERMS = 24  # 2^25 / 25! is below rounding error


@dataclass
class RateModel(Model):
    """A continuous-time Markov model, whose matrix over one lag is the exponential of its rates.

    Attributes:
        states: Their labels.
        parameters: The names of the entries of θ.
        lag: The time that one transition matrix spans.
        rates: Given θ, it returns K and the derivative of K by each parameter, dense or sparse.
            `K[i, j]` is the rate from state i to state j. Diagonals are ignored.
        start: The weights of the states that assembly begins in.
        targets: Named sets of states, each as a test of a label.

    Example:
        >>> def rates(values):
        ...     return [[0, values[0]], [1, 0]], [[[0, 1], [0, 0]]]
        >>> model = distopt.RateModel(["free", "bound"], ["on"], 100, rates)
        >>> model.matrices(np.array([3.0])).to_scipy()[0].toarray()[0].round(6)
        array([0.25, 0.75])
    """

    states: Sequence[Label]
    parameters: Sequence[str]
    lag: float
    rates: Rates
    start: Mapping[Label, float] = field(default_factory=dict)
    targets: Mapping[str, Predicate] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.states = tuple(map(as_label, self.states))
        self.start = {as_label(state): weight for state, weight in self.start.items()}

    def matrices(self, values: Floats) -> Matrices:
        rates, derivatives = self.rates(values)
        if len(derivatives) != len(self.parameters):
            raise InputError(
                f"The rates function gave {len(derivatives)} derivatives. "
                f"It must give one for each of {', '.join(self.parameters)}."
            )
        generators = np.array([self._generator(part, values) for part in (rates, *derivatives)])
        between = generators[0] - np.diag(generators[0].diagonal())
        if (between < -ROUNDING * abs(between).max()).any():
            raise InputError(f"A transition rate is negative at {values.tolist()}.")
        parts = _exponential(self.lag * generators)
        rows, columns = np.nonzero((abs(parts) > _NEGLIGIBLE).any(axis=0))
        return Matrices(
            np.searchsorted(rows, np.arange(len(self.states) + 1)).astype(np.int32),
            columns.astype(np.int32),
            np.ascontiguousarray(parts[:, rows, columns]),
            np.zeros(len(self.parameters)),
        )

    def _generator(self, rates: Any, values: Floats) -> Floats:
        matrix = np.array(rates.toarray() if sparse.issparse(rates) else rates, float)
        size = len(self.states)
        if matrix.shape != (size, size):
            raise InputError(f"There are {size} states, but the rates have shape {matrix.shape}.")
        np.fill_diagonal(matrix, 0)
        if not np.isfinite(matrix).all():
            raise InputError(f"The rates hold NaN or infinity at {values.tolist()}.")
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return matrix


def _exponential(generators: Floats) -> Floats:
    """The matrix exponential exp(Q), stacked with its derivatives in some directions.

    `generators` has Q first, and then the directions. Uniformization over a short step, then
    repeated squaring. P is built from non-negative terms alone, so the tiny probabilities of stiff
    rates keep their relative accuracy.
    """
    count, size, _ = generators.shape
    fastest = max(float(-generators[0].diagonal().min()), _JUMPS_PER_STEP)
    squarings = math.ceil(math.log2(fastest / _JUMPS_PER_STEP))
    step = 2.0**-squarings
    dense = size <= _MOST_DENSE
    convert = np.asarray if dense else sparse.csr_array
    shifted = convert(step * (generators[0] + fastest * np.eye(size)))
    # This block matrix applies the product rule to a stack of a matrix and its derivatives.
    blocks = [[convert(np.zeros((size, size)))] * count for _ in range(count)]
    for j in range(count):
        blocks[j][0] = convert(step * generators[j])
        blocks[j][j] = shifted
    product = np.block(blocks) if dense else sparse.block_array(blocks, format="csr")
    stack = np.eye(count * size, size)
    for order in range(_SERIES_TERMS, 0, -1):
        stack = (product / order) @ stack
        stack.flat[: size**2 : size + 1] += 1
    parts = stack.reshape(count, size, size) * math.exp(-step * fastest)
    for _ in range(squarings):
        squared = parts @ parts[0]
        squared[1:] += parts[0] @ parts[1:]
        parts = squared
        parts[0] /= parts[0].sum(axis=1, keepdims=True)  # squaring doubles any error in the sums
    return parts
