import numpy as np
import pytest

from distopt.lanes.functions import exp, exp2, exp_in_place
from distopt.lanes.memory import load_until, store_until
from distopt.lanes.values import WIDTH, kernel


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


def test_an_array_becomes_its_clipped_exponentials():
    exponents = np.linspace(-9, 9, 3 * 7).reshape(3, 7)
    expected = np.exp(exponents.clip(-5, 5))
    assert exp_in_place(exponents, 5.0) is exponents
    assert np.allclose(exponents, expected, rtol=1e-14, atol=0)


def test_a_short_load_reads_nothing_beyond_its_end():
    @kernel
    def copy(numbers, end, lanes):
        store_until(lanes, load_until(numbers, 1, end), 0, WIDTH)

    for end in (1, 2, 5, 40):
        copy(np.arange(40.0), end, lanes := np.empty(WIDTH))
        assert lanes.tolist() == [k if k < end else 0 for k in range(1, 1 + WIDTH)]
