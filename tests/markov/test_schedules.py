"""Windows under changing parameters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distopt.estimation.dataset import Dataset, Sample
from distopt.markov.schedules import LEFT_OUT, FineLattice, Schedule
from distopt.markov.trajectories import Trajectories

LATTICE = FineLattice(np.zeros(1), np.ones(1), np.zeros(1, bool))
LISTED = np.array([[0.0], [4.0]])


def place(listed, schedules, lag):
    sizes = [np.ones(len(each.clock[lag:]), int) for each in schedules]
    return LATTICE.place(listed, schedules, sizes, lag)


def schedule(values, listed=2):
    return Schedule(np.array(values, float)[:, None], np.arange(len(values) + 1), listed)


def sample(values, seed):
    frames = np.random.default_rng(seed).integers(3, size=(4, len(values) + 1))
    return Sample(None, Trajectories(("a", "b", "c"), frames), True, schedule=schedule(values))


@given(
    st.lists(st.sampled_from([0, 0.01, 0.3, 0.55, 2, 4]), min_size=1, max_size=12),
    st.integers(1, 5),
)
def test_a_window_counts_near_its_mean_unless_it_lies_across_a_jump(values, lag):
    nodes, (places,) = place(LISTED, [schedule(values)], lag)
    windows = [values[t : t + lag] for t in range(len(values) - lag + 1)]
    assert [np.ptp(window) > 0.5 for window in windows] == (places == LEFT_OUT).tolist()
    means = np.array([*map(np.mean, windows)])
    for node in np.unique(places[places != LEFT_OUT]):
        assert nodes[node, 0] == pytest.approx(means[places == node].mean(), abs=1e-8)
        assert np.ptp(means[places == node]) <= 1 / 8


def test_only_nodes_that_were_listed_at_the_time_take_windows():
    _, places = place(LISTED, [schedule([4], 1), schedule([4], 2)], 1)
    assert np.ravel(places).tolist() == [2, 1]


def test_repeated_frames_count_at_the_values_that_they_were_stored_with():
    stored = Schedule(np.array([[0.0], [4.0]]), np.arange(7) // 3, 2)
    assert place(LISTED, [stored], 3)[1][0].tolist() == [0, 0, 0, 1]
    assert set(place(LISTED, [stored], 2)[1][0]) == {LEFT_OUT}


def test_counting_only_what_is_new_gives_the_same_models():
    samples = [sample(np.linspace(0, top, 20), seed) for seed, top in enumerate((3, 4, 2.5))]
    before = Dataset.of(samples[:2], LISTED, 1.0, lattice=LATTICE).count(2)
    after = Dataset.of(samples, np.vstack([LISTED, [9]]), 1.0, lattice=LATTICE)
    whole, joined = after.count(2), after.count(2, skip=2).including(before)
    assert whole.windows.sum() == 3 * 4 * 19 and joined.beginnings == whole.beginnings
    assert all(map(np.array_equal, joined.tally, whole.tally))


def test_listed_nodes_that_nearly_coincide_leave_the_others_their_numbers():
    listed = np.array([[0.0], [1e-8], [4.0]])
    _, (places,) = place(listed, [schedule([4, 0, 2], 3)], 1)
    assert places.tolist() == [2, 0, 3]
