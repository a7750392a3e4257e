"""The model interface: all that the optimizer knows of a system."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import sparse

from distopt.arrays import Floats
from distopt.errors import InputError
from distopt.markov.labels import Label, Predicate
from distopt.markov.matrices import Matrices
from distopt.markov.menu import Menu

#: Up to so many holds, each is worth exact matrices of its own, with their derivatives.
FEW_HOLDS = 4


class Step(Protocol):
    """Moves populations forward, and expected yields backward, over one lag at one θ."""

    def forward(self, before: Floats) -> Floats: ...

    def backward(self, before: Floats, later: Floats) -> tuple[Floats, Floats]: ...

    def transitions(self, before: Floats) -> sparse.csr_array:
        """The stochastic matrix that moves the state populations `before` as `forward` does."""
        ...


class Model(ABC):
    """Transition probabilities over one lag between labelled states, as a function of θ.

    A subclass sets `states`, `parameters` and `lag`, and writes `matrices`.
    """

    states: Sequence[Label]
    parameters: Sequence[str]
    lag: float
    #: Where assembly begins unless the user says otherwise.
    start: Mapping[Label, float] = {}
    #: Sets of states that users can select by name.
    targets: Mapping[str, Predicate] = {}

    #: Whether even a small model is faster from a grid cache than from its own matrices.
    needs_grid: ClassVar[bool] = True

    @abstractmethod
    def matrices(self, values: Floats) -> Matrices:
        """The transition matrix and its derivatives at `values`, in the order of `parameters`."""

    def rounded_matrices(self, values: Floats) -> Matrices:
        """Like `matrices`, but for a `GridCache`: a large matrix may be in single precision."""
        return self.matrices(values)

    def batched_steps(self, points: Floats) -> Iterable[Step] | None:
        """One `Step` (propagation over one lag) for each of many parameter `points`.

        Returns None unless they are cheaper to compute together than one by one from `matrices`.
        """
        return None

    def menu(self, points: Floats) -> Menu | None:
        """The transition matrices at many parameter points; None if they depend on populations."""
        nowhere = np.zeros(len(self.states))
        return Menu.of([self.matrices(point).transitions(nowhere) for point in points])

    def entry_count(self, point: Floats) -> int:
        """The number of stored entries of the transition matrix at a point: a measure of cost."""
        return len(self.matrices(point).indices)

    def thinning(self, draws: Floats) -> Callable[[Any], "Model"] | None:
        """A function that makes this model sparser by keeping a random sample of its transitions.

        About `draws[i]` are drawn from row i. Returns None if the model cannot be thinned.
        """
        return None

    @property
    def off_grid(self) -> "Model":
        """This model, evaluated at the exact parameter values and not from a cached grid."""
        return self

    def refined(self) -> "Model | None":
        """A closer approximation of the exact model, if this one is an approximation."""
        return None

    @property
    def exact(self) -> "Model":
        """This model without approximations made for speed. Reported yields come from it."""
        return self


@dataclass
class Restricted(Model):
    """A model as a function of some of its parameters, with the others `fixed`."""

    whole: Model
    parameters: Sequence[str]
    fixed: Mapping[str, float]

    def __post_init__(self) -> None:
        self.states, self.lag = self.whole.states, self.whole.lag
        self.start, self.targets = self.whole.start, self.whole.targets
        self._free = [list(self.whole.parameters).index(name) for name in self.parameters]

    def matrices(self, values: Floats) -> Matrices:
        point = np.array([self.fixed.get(name, np.nan) for name in self.whole.parameters])
        point[self._free] = values
        full = self.whole.matrices(point)
        size, count = len(full.indptr) - 1, len(full.values) - 1
        if (size, count) != (len(self.states), len(point)):
            raise InputError(
                f"The model has {len(self.states)} states and {len(point)} parameters, but gave "
                f"a matrix with {size} rows and {count} derivatives."
            )
        rows = [0, *(1 + j for j in self._free)]
        return Matrices(full.indptr, full.indices, full.values[rows], full.offset[self._free])


def check_derivatives(model: Model, point: Floats, scale: Floats) -> None:
    """Raises if a model's derivatives at an inner point differ from finite differences."""
    _, derivatives = model.matrices(point).to_scipy()
    for j, name in enumerate(model.parameters):
        step = np.zeros_like(point)
        step[j] = 1e-5 * scale[j]
        above, below = (model.matrices(point + sign * step).to_scipy()[0] for sign in (1, -1))
        measured = (above - below) / (2 * step[j])
        error, size = abs(measured - derivatives[j]).max(), abs(measured).max()
        if error > 1e-3 * size + 1e-6 / scale[j]:
            raise InputError(
                f"The model's derivative by {name} is off by {error:.3g} from a finite difference "
                f"of size {size:.3g}, at {point.tolist()}. Correct the derivative."
            )
