"""The forward and the backward Kolmogorov equation: the two sweeps that all else is built on."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.markov.model import Model, Step


def forward(
    model: Model,
    start: Floats,
    values: Floats,
    passable: Callable[[int], Floats | Flags] | None = None,
    floor: float = 0.0,
) -> Floats:
    """The probability of each state at each time, with shape (intervals + 1, states).

    `values` is a protocol (intervals, parameters) or a policy (intervals, states, parameters).
    With `passable`, only the share `passable(n)` of each state's probability enters interval n.
    A state that has no more than a `floor` keeps it, which spares the work of its row.
    """
    probabilities = np.empty((len(values) + 1, len(start)))
    probabilities[0] = start
    shared = steps_of(model, values) if values.ndim == 2 else None
    for n in range(len(values)):
        before = probabilities[n] * passable(n) if passable else probabilities[n]
        if shared:
            probabilities[n + 1] = next(shared).forward(before, floor)
        else:
            # As bytes, each state's values are one key, which sorts far faster than a row.
            keys = np.ascontiguousarray(values[n]).view(f"V{values[n, 0].nbytes}")[:, 0]
            _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
            probabilities[n + 1] = sum(
                model.matrices(values[n, firsts[own]]).forward(before * (which == own))
                for own in np.unique(which[before > 0])
            )
    return probabilities


def backward(
    model: Model,
    final: Floats,
    values: Floats,
    probabilities: Floats | None = None,
    sources: Sequence[Floats] = (),
    floor: float = 0.0,
) -> Iterator[tuple[int, Floats, Floats]]:
    """Carries each state's `final` value back through a protocol, from its last interval.

    For each interval, it yields the interval's number, the adjoint (the expected value from each
    state at the interval's start), and the gradient by the interval's parameters, which needs the
    forward sweep's `probabilities`. Each of the `sources` adds a value for each time and state.
    With the forward sweep's `floor`, the adjoint is of use only for the gradient.
    """
    adjoint, nowhere = final, np.zeros(len(final))
    numbers = reversed(range(len(values)))
    for n, step in zip(numbers, steps_of(model, values[::-1]), strict=True):
        for source in sources:
            adjoint = adjoint + source[n + 1]
        before = nowhere if probabilities is None else probabilities[n]
        adjoint, gradient = step.backward(before, adjoint, floor)
        yield n, adjoint, gradient


def steps_of(model: Model, values: Floats) -> Iterator[Step]:
    """Each interval's step. The model is asked once for all intervals of a hold."""
    changes = np.append(True, (values[1:] != values[:-1]).any(axis=1))
    steps = iter(model.batched_steps(values[changes]) or map(model.matrices, values[changes]))
    for changed in changes.tolist():
        if changed:
            step = next(steps)
        yield step
