"""Boxes of clusters: their labels, what becomes of each cluster, and the counts of that."""

from collections import Counter

import numpy as np
import pytest
from scipy import sparse

from distopt import Clusters, InputError
from distopt.boxes.cluster_tracking import ALONE, FRAGMENT
from distopt.boxes.dataset import BoxDataset
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.proportions import effective_size, wilson
from distopt.markov.trajectories import Trajectories, join_segments


def frame(text, label=len):
    """From subunits' digits, with a space between clusters."""
    groups = text.split()
    owner = {int(digit): k for k, group in enumerate(groups) for digit in group}
    return Clusters([owner[s] for s in range(len(owner))], [*map(label, groups)])


def dataset(*frames):
    labelled = Trajectories.from_labels([[each] for each in frames])
    plain = Dataset.of([Sample(0, labelled, True)], np.zeros((1, 1)), 1.0)
    return BoxDataset.of_clusters(plain, {label: label for label in labelled.states})


def reactions(before, after):
    """Each as the sizes of its reactants and of its product."""
    local = dataset(frame(before), frame(after)).count(1)
    sizes, found = local.network.sizes, Counter()
    for (row, column, _), count in zip(local.tally.entries, local.windows, strict=True):
        first, second = local.network.reactants[row]
        if row != column:
            partner = (
                {ALONE: "", FRAGMENT: " sheds"}.get(second) if second < 0 else f"+{sizes[second]}"
            )
            found[f"{sizes[first]}{partner} > {sizes[column]}"] += count
    return found


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ("012 3 4", "4 3 210", {}),
        ("012 3 4", "0123 4", {"3 > 4": 1}),
        ("012 3 4", "013 2 4", {}),
        ("012 3 4", "0 1 2 3 4", {"3 > 1": 1}),
        ("0 1 2 3 4", "012 34", {"1 > 3": 1, "1 > 2": 1}),
        ("012 34 5", "012345", {"2+3 > 6": 1}),
        ("01 23 4", "0123 4", {"2+2 > 4": 1}),
        ("01234 5", "012 345", {"5 > 3": 1, "5 sheds > 3": 1}),
        ("0123 4", "012 34", {"4 > 3": 1, "1 > 2": 1}),
        ("012 345 6", "01 34 25 6", {"3 > 2": 2, "3 sheds > 2": 1}),
        ("0123 456 78 9", "012345678 9", {"3+4 > 9": 1, "2 > 1": 1}),
    ],
)
def test_what_becomes_of_clusters(before, after, expected):
    assert reactions(before, after) == expected


def test_the_counted_reactions_account_for_every_subunit():
    """Two species, in random partitions, so that all kinds of reaction come at once."""
    rng, species = np.random.default_rng(0), np.arange(12) % 2

    def labelled(numbers):
        members = np.unique(numbers, return_inverse=True)[1]
        return Clusters(
            members, np.c_[np.bincount(members), np.bincount(members, species).astype(int)]
        )

    frames = [labelled(rng.integers(n, size=12)) for n in rng.integers(2, 20, 200)]
    data = dataset(labelled(np.arange(12)), *frames)
    local, (box,) = data.count(1), data.boxes()
    network, (rows, columns, _) = local.network, local.tally.entries.T
    assert network.contents.tolist() == [[size - b, b] for size, b in data.states]
    # A row's diagonal is cut off at zero, but all reactions are there.
    gains = local.windows @ network.changes(rows, columns)
    assert gains == pytest.approx(box.masses[-1] - box.masses[0])
    assert {FRAGMENT, ALONE} < set(network.reactants[:, 1])


def test_a_merge_has_a_chance_for_each_pair():
    local = dataset(frame("01 23 45 678 9"), frame("0123 45 678 9")).count(1)
    (counts,) = (each for each in local.matrices(local.windows) if each.nnz)
    totals = dict(zip(map(tuple, local.network.reactants), counts.sum(axis=1), strict=True))
    assert totals == {
        (0, ALONE): 1,
        (1, ALONE): 3,
        (2, ALONE): 1,
        (3, ALONE): 0,
        (1, 1): 100 * 3 / 10,
    }


def test_a_state_has_one_size():
    def name(group):
        return "ring" if len(group) == 3 else "other"

    data = dataset(frame("01 2 3", name), frame("012 3", name))
    assert data.states == ("other (size 1)", "other (size 2)", "ring")
    assert data.wholes == ("other", "other", "ring")


def test_a_box_without_free_subunits_still_balances():
    local = dataset(frame("01 23"), frame("0123")).count(1)
    rows, columns, _ = local.tally.entries.T
    assert (local.windows @ sparse.csr_array(local.network.changes(rows, columns))).tolist() == [
        -4,
        4,
        0,
    ]


def test_segments_join_whatever_labels_each_has_seen():
    frames = [[frame("0 1 2"), None], [frame("01 2"), None], [frame("012"), frame("0 1")]]
    whole = Trajectories.from_labels(frames)
    joined = join_segments([*map(Trajectories.from_labels, (frames[:2], frames[1:]))])
    assert joined.states == whole.states and np.array_equal(joined.frames, whole.frames)
    assert joined.shares((2,).__eq__).tolist() == [[0, 2 / 3, 0], [0, 0, 0]]
    assert joined.shares((1,).__eq__).tolist() == [[1, 1 / 3, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("members", "labels", "expected"),
    [
        (np.array([5.0, 0, 5]), None, ((1,), (2,))),
        ([0, 2, 2], ["a", None, "b"], ("a", "b")),
        ([0, 1, 1], np.array([[1, 0], [2, 1]]), ((1, 0), (2, 1))),
        ([0, 1, 1], [(np.int64(1), np.False_), [2, True]], ((1, 0), (2, 1))),
        ([0, 1, 1], np.array([7, 8]), ((7,), (8,))),
        ([0, 1, 1], {1: "dimer", 0: "free"}, ("free", "dimer")),
        ([0, 1, 1], iter("ab"), ("a", "b")),
    ],
)
def test_labels_as_users_give_them(members, labels, expected):
    assert Clusters(members, labels).labels == expected


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Clusters([0, -1]), "a number of its own"),
        (lambda: Clusters([0, 0.5]), "cluster number 0.5"),
        (lambda: Clusters([[0, 1]]), "one number for each subunit"),
        (lambda: Clusters([0, 0, 1], [2, 2, 1]), "not for each subunit"),
        (lambda: Clusters([0], [0.5]), "a name or a tuple of integers"),
        (lambda: dataset(frame("0 1"), frame("0")), "the same subunits in every frame"),
        (lambda: dataset((1,), frame("0")), "only one kind"),
    ],
)
def test_faulty_clusters_are_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("mean", "concentration"), [(0.75, 90), (0.3, 6), (0.02, 300), (0.003, 1e4)]
)
def test_the_interval_from_eight_boxes_covers(mean, concentration):
    """The boxes have room for 50 clusters, and scatter more than 50 independent ones would."""
    rng = np.random.default_rng(0)
    chances = rng.beta(mean * concentration, (1 - mean) * concentration, (8, 4000))
    shares = rng.binomial(50, chances) / 50
    low, high = wilson(shares.mean(axis=0), 8 * effective_size(shares, 1 / 50))
    assert np.mean((low <= mean) & (mean <= high)) > 0.92
    assert np.median(high - low) < 2.2 * 2.4 * max(shares.std(), 0.02) / 8**0.5
