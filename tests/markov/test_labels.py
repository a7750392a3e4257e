import numpy as np
import pytest

from distopt import InputError
from distopt.markov.labels import as_label, nearest_labels, select

STATES = [(12, 30, 30, 60), (12, 30, 26, 60), (0, 0, 0, 0), "13L.35L", "13L", "a[1]", "7"]


@pytest.mark.parametrize(
    ("selectors", "expected"),
    [
        (["12,30,30"], [0]),
        (["(12, 30, 26, 60)"], [1]),
        (["*,*,27.."], [0]),
        (["..5", "13L"], [2, 4]),
        (["13L*"], [3, 4]),
        (["a[1]"], [5]),
        (["7"], [6]),
        (["12,30,30,60,1"], []),
        (["words"], [3, 4, 5, 6]),
    ],
)
def test_selectors(selectors, expected):
    named = {"words": lambda label: isinstance(label, str)}
    assert np.flatnonzero(select(STATES, selectors, named)).tolist() == expected


def test_the_nearest_labels_come_first():
    assert nearest_labels("12,30,25", STATES, []).startswith("Nearest: '12,30,26,60'")
    assert nearest_labels("triangel", STATES, ["triangle"]).startswith("Nearest: 'triangle'")


def test_labels_have_one_form():
    assert as_label(np.int32(3)) == as_label([3]) == as_label(np.array([3])) == (3,)
    with pytest.raises(InputError, match="name or a tuple of integers"):
        as_label((1.5, 2))
