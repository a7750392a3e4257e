"""Refinement and the lag check, on a chain in which one state hides two."""

import numpy as np
import pytest
from refinement import Hiding, refined, samples

from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.lag_comparison import Episodes, compare
from distopt.estimation.refinement import states_with_memory
from distopt.markov.trajectories import Trajectories


@pytest.mark.parametrize("lag", [1, 3])
def test_an_exactly_markov_system_is_left_alone(lag):
    system = Hiding(contrast=1)
    alarms = sum(bool(refined(system, seed, lag)) for seed in range(100))
    assert alarms <= 3  # the test allows 1%, and 4 in 100 would have a chance of 2%


def test_a_planted_state_is_found_and_only_it():
    found = [refined(Hiding(contrast=8), seed) for seed in range(20)]
    assert found.count({(1,)}) >= 19


@pytest.mark.parametrize(("delay", "expected"), [(0, range(3)), (2, [40])])
def test_memory_shows_at_nodes_of_eight_trajectories(delay, expected):
    """Each node has its own rate of leaving, which sets in only after the `delay`."""
    rng, states, flagged = np.random.default_rng(0), ("waiting", "gone"), 0
    for _ in range(40):
        stays = delay + rng.geometric(rng.uniform(0.1, 0.6, (60, 1)), (60, 8))
        frames = (np.arange(12) >= stays[..., None]).astype(np.int32)
        thin = [Sample(k, Trajectories(states, own), True) for k, own in enumerate(frames)]
        flagged += len(states_with_memory(Dataset.of(thin, np.eye(60), 1.0), 1, states))
    assert flagged in expected


def test_the_lag_check_sees_memory_and_nothing_else():
    gaps, sets = {}, np.eye(3, dtype=bool)
    whole = Episodes(60, sets[0], anywhere=False)
    for contrast in (1, 30):
        system = Hiding(contrast)
        coarse = {label: system.coarsen(label) for label in system.model.states}
        dataset = Dataset.of(samples(system, 0, 3000), np.eye(2), 1.0, coarse)
        gaps[contrast] = [compare(dataset, dataset.count(lag), sets, whole).gap for lag in (1, 20)]
    assert max(gaps[1]) < 0.002
    assert gaps[30][0] > 0.1 and gaps[30][1] < gaps[30][0] / 2
