import numpy as np
import pytest

from distopt.lanes.functions import exp, exp2
from distopt.lanes.memory import load_until, store_until
from distopt.lanes.values import WIDTH, kernel, total


def applied(function, numbers):
    @kernel
    def apply(numbers, end):
        for k in range(0, end, WIDTH):
            store_until(numbers, function(load_until(numbers, k, end)), k, end)

    apply(results := np.append(numbers, numbers[:WIDTH]), len(numbers))
    assert (results[-WIDTH:] == numbers[:WIDTH]).all()
    return results[:-WIDTH]


def test_the_power_of_two_is_as_precise_as_single_precision_allows():
    exponents = np.linspace(-125, 127, 80_003, dtype=np.float32)
    assert abs(applied(exp2, exponents) / 2 ** exponents.astype(float) - 1).max() < 3e-7


@pytest.mark.parametrize(("dtype", "limit"), [(np.float32, 80), (np.float64, 700)])
def test_the_exponential_is_as_precise_as_its_argument(dtype, limit):
    x = np.linspace(-limit, limit, 80_003, dtype=dtype)
    errors = abs(applied(exp, x) / np.exp(x.astype(float)) - 1)
    assert (errors < 3 * np.finfo(dtype).eps * (1 + abs(x))).all()


def test_a_short_load_reads_nothing_beyond_its_end():
    @kernel
    def add_up(numbers, end):
        return total(load_until(numbers, 1, end))

    numbers = np.arange(40.0)
    assert [add_up(numbers, end) for end in (1, 2, 5)] == [0, 1, 10]
    assert add_up(numbers, 40) == numbers[1 : 1 + WIDTH].sum()
