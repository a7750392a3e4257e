import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from hypothesis import given
from hypothesis import strategies as st

from distopt import InputError
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.grouped_counts import GROUPS
from distopt.markov.trajectories import Trajectories, join_segments
from distopt.markov.windows import Block, count_windows


def single(labels):
    return Trajectories.from_labels([[label] for label in labels])


def counted(blocks, size, lag):
    """The windows and the stays, as matrices."""
    tally = count_windows([Block(each, np.zeros(1), np.zeros(len(each))) for each in blocks], lag)
    assert len(np.unique(tally.entries, axis=0)) == len(tally.entries)
    matrices = np.zeros((2, size, size))
    matrices[:, tally.entries[:, 0], tally.entries[:, 1]] = tally.amounts.T
    return matrices


def dense(local):
    return [matrix.toarray() for matrix in local.matrices(local.windows)]


def models(*labels, lag=1):
    samples = [Sample(node, single(some), True) for node, some in enumerate(labels)]
    return Dataset.of(samples, np.arange(len(labels))[:, None], 1.0).count(lag)


@pytest.mark.parametrize("lag", [1, 3, 17])
def test_counts_equal_deeptime(lag):
    rng = np.random.default_rng(lag)
    blocks = [rng.integers(30, size=shape) for shape in ((5, 200), (3, 18), (2, 77))]
    expected = TransitionCountEstimator(lag, "sliding", n_states=30).fit_fetch(
        [row for block in blocks for row in block]
    )
    assert (counted(blocks, 30, lag)[0] == expected.count_matrix).all()


@given(
    st.lists(st.lists(st.integers(-1, 2), min_size=7, max_size=7), min_size=1), st.integers(1, 8)
)
def test_counts_equal_a_plain_loop(rows, lag):
    expected, stays = np.zeros((3, 3)), np.zeros(3)
    for row in rows:
        for t in range(len(row) - lag):
            expected[row[t], row[t + lag]] += -1 not in row[t : t + lag + 1]
            stays[row[t]] += -1 not in row[t : t + lag + 1] and row[t] != [-1, *row][t]
    counts, found = counted([np.array(rows)], 3, lag)
    assert (counts == expected).all() and (found.sum(axis=1) == stays).all()


def test_a_trajectory_splits_at_an_unassigned_frame():
    labels = ["a", "a", "c", None, "c", "b", "a"]
    assert dense(models(labels))[0].tolist() == [[1, 0, 1], [1, 0, 0], [0, 1, 0]]
    assert dense(models(labels, lag=2))[0].tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]


def test_one_way_assembly_keeps_every_state():
    local = models([0, 1, 2, 3])
    assert local.states == ((0,), (1,), (2,), (3,))
    assert (dense(local)[0] == np.eye(4, k=1)).all()


def test_nodes_share_one_map_of_sparse_labels():
    local = models([4000, 7], [188, 4000])
    assert local.states == ((7,), (188,), (4000,))
    assert [tuple(np.ravel(c.nonzero())) for c in dense(local)] == [(2, 0), (1, 2)]
    assert local.start == {(188,): 0.5, (4000,): 0.5}


def test_a_lag_longer_than_every_trajectory_is_explained():
    with pytest.raises(InputError, match=r"lag is 5.*lasts only 2"):
        Dataset.of([Sample(0, single("abc"), True)], np.zeros((1, 1)), 1.0).check_lag(5)


def test_joined_segments_count_no_frame_twice():
    joined = join_segments([single("aab"), single("bcc"), single("ca")])
    assert [joined.states[i] for i in joined.frames[0]] == list("aabcca")


def test_weights_apply_to_whole_trajectories():
    frames = np.random.default_rng(0).integers(-1, 3, size=(GROUPS + 9, 9))
    samples = [
        Sample(0, Trajectories(("a", "b", "c"), part), True) for part in np.split(frames, [7])
    ]
    dataset = Dataset.of(samples, np.zeros((1, 1)), 1.0)
    weighted = dataset.count_by_group(2).weighted(2 * np.eye(GROUPS)[3])
    assert (dense(weighted)[0] == 2 * counted([frames[3::GROUPS]], 3, 2)[0]).all()
    even, plain = dataset.count_by_group(2).weighted(np.ones(GROUPS)), dataset.count(2)
    assert all(map(np.array_equal, even.tally, plain.tally))
    assert even.beginnings == plain.beginnings


def test_a_long_stay_gives_a_visit_per_lag_and_a_short_stay_gives_one():
    assert models("aaaaaaaabcbcdddd", lag=4).visits.T.toarray().tolist() == [[2, 2, 2, 0]]


def test_pruning_drops_rare_transitions_and_fleeting_states():
    local = models("aaabbbaaabbbaaabbbcaa")
    assert dense(local.keeping(local.common(3, 2)))[0].tolist() == [[7, 3, 0], [0, 6, 0], [0, 0, 0]]
    assert local.windows.sum() == 20
    assert np.allclose(local.matrices(local.shares)[0].sum(axis=1), 1)
