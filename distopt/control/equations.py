"""The forward and backward Kolmogorov equations, which give a protocol's yield and its gradient."""

from collections.abc import Iterator, Sequence

import numpy as np

from distopt.arrays import Floats
from distopt.markov.model import Model, Step


def forward(
    model: Model,
    start: Floats,
    values: Floats,
    kept: Floats | None = None,
) -> Floats:
    """The probability of each state at each time, with shape (intervals + 1, states).

    `values` is a protocol (intervals, parameters). If it is given, only the share `kept[n]` of each
    state's probability enters interval n.
    """
    probabilities = np.empty((len(values) + 1, len(start)))
    probabilities[0] = start
    for n, step in enumerate(steps_of(model, values)):
        before = probabilities[n] if kept is None else probabilities[n] * kept[n]
        probabilities[n + 1] = step.forward(before)
    return probabilities


def backward(
    model: Model,
    final: Floats,
    values: Floats,
    probabilities: Floats | None = None,
    sources: Sequence[Floats] = (),
    kept: Floats | None = None,
) -> Iterator[tuple[int, Floats, Floats]]:
    """Solves the backward equation for a protocol, from each state's `final` value at its end.

    For each interval, it yields the interval's number, the adjoint (the expected value from each
    state at the interval's start), and the gradient by the interval's parameters, which needs the
    forward `probabilities`. Each of the `sources` adds a value for each time and state. With
    `kept`, as in `forward`, the adjoint is that of the probability which enters the interval.
    """
    adjoint = final
    nowhere = np.zeros(len(final))
    numbers = reversed(range(len(values)))
    for n, step in zip(numbers, steps_of(model, values[::-1]), strict=True):
        for source in sources:
            adjoint = adjoint + source[n + 1]
        before = nowhere if probabilities is None else probabilities[n]
        adjoint, gradient = step.backward(before if kept is None else before * kept[n], adjoint)
        yield n, adjoint, gradient
        if kept is not None:
            adjoint = adjoint * kept[n]


def steps_of(model: Model, values: Floats) -> Iterator[Step]:
    """The transition operator of each interval of a protocol.

    The model is asked only once for consecutive intervals with the same values.
    """
    changes = np.append(True, (values[1:] != values[:-1]).any(axis=1))
    steps = iter(model.batched_steps(values[changes]) or map(model.matrices, values[changes]))
    for changed in changes.tolist():
        if changed:
            step = next(steps)
        yield step
