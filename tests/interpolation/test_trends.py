"""Like transitions are fitted together, on a model with far more of them than its data can fill."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
import toys
from scipy import sparse

from distopt.control.equations import forward
from distopt.estimation.estimators import CountsEstimator
from distopt.interpolation import counts_fit, traits, trends
from distopt.interpolation.basis import LEVEL, SLOPE
from distopt.interpolation.multinomial import Rows
from distopt.interpolation.tables import tabulate

DOMAIN = toys.grid_set()
POINTS = np.vstack([DOMAIN.nodes, np.random.default_rng(0).random((20, 2))])
SHELLS = np.array(list(product(range(30), range(8))))  # by size and defects
LABELS = tuple(map(tuple, SHELLS.tolist()))
NAMES = tuple(f"shell {n}" for n in np.random.default_rng(0).permutation(len(SHELLS)))
START, TARGET = np.eye(len(SHELLS))[0], (SHELLS[:, 0] > 24) & (SHELLS[:, 1] < 3)
CONSTANTS = np.array(list(product((0.2, 0.5, 0.6, 0.8), (0.2, 0.8))))


def matrix(x, y):
    """x makes shells grow, and y damages them."""
    steps = SHELLS[None] - SHELLS[:, None]
    weights = np.exp(steps @ [2 * (x - 0.45), y - 0.6] - abs(steps) @ [0.9, 1.2])
    weights *= (abs(steps) <= [4, 2]).all(axis=2)
    return weights / weights.sum(axis=1, keepdims=True)


@cache
def thin(seed=0, varies=True):
    """About one visit to each state at every other node."""
    rng = np.random.default_rng(seed)
    truth = (matrix(*point) if varies else matrix(0.5, 0.5) for point in POINTS)
    counts = [rng.multinomial(rng.poisson(0.7, len(SHELLS)), each) for each in truth]
    return toys.local_models(LABELS, POINTS, counts, {})


def yields(model):
    return np.array([forward(model, START, np.tile(c, (40, 1)))[-1] @ TARGET for c in CONSTANTS])


def fitted(local):
    return CountsEstimator().interpolate(local, DOMAIN)


@pytest.mark.parametrize("states", [LABELS, NAMES], ids=["labels", "names"])
def test_entries_that_were_seen_once_still_depend_on_the_parameters(states, monkeypatch):
    exact = [START @ np.linalg.matrix_power(matrix(*c), 40) @ TARGET for c in CONSTANTS]
    data = [replace(thin(seed), states=states) for seed in range(3)]
    assert np.median(tabulate(data[0], DOMAIN).counts.sum(axis=1)) == 1
    together = np.mean([yields(fitted(local)) for local in data], axis=0)
    monkeypatch.setattr(traits, "_FEWEST_MOVES", np.inf)
    alone = np.mean([yields(fitted(local)) for local in data], axis=0)
    assert abs(together - exact).mean() < 0.025 < abs(alone - exact).mean() / 2


@pytest.mark.parametrize(
    ("size", "linked"),
    [
        (1500, lambda i, j: abs(i - j) <= 1),
        (40, lambda i, j: i + j >= 0),
        (1500, lambda i, j: i // 2 == j // 2),
        (1500, lambda i, j: (i == 0) & (j > 0)),
    ],
    ids=["a ladder", "all to all", "separate pairs", "a star of dead ends"],
)
def test_any_graph_and_labels_that_are_no_counts_give_the_right_matrix(size, linked):
    counts = sparse.csr_array(50 * np.fromfunction(linked, (size, size)))
    states = tuple((7, 2**n) for n in range(size))
    model = fitted(toys.local_models(states, DOMAIN.nodes[::3], [counts] * 6, {}))
    found, left = model.matrices(np.full(2, 0.5)).to_scipy()[0], counts.sum(axis=1) > 0
    assert abs(found[left] - counts[left] / counts.sum(axis=1)[left, None]).max() < 1e-6


def test_no_trend_is_made_up_where_the_parameters_do_nothing():
    for seed in range(3):
        means = trends.trend(tabulate(thin(seed, varies=False), DOMAIN), POINTS).means
        assert SLOPE * abs(means[:, 1:]).max(initial=0) < 0.5


@pytest.mark.parametrize(
    "limit",
    [("_MOST_ENTRIES", 10**6), ("_MOST_ENTRIES", 1500), ("_MOST_WORK", 60_000)],
    ids=["all data", "some rows", "some nodes"],
)
def test_a_trend_has_whole_rows_and_gives_each_entry_its_count(limit, monkeypatch):
    monkeypatch.setattr(trends, *limit)
    table = tabulate(thin(), DOMAIN)
    prior, visits, seen = trends.trend(table, POINTS), table.visits, table.counts.sum(axis=1)
    planes = prior.means * [LEVEL, SLOPE, SLOPE]
    offsets = sparse.csr_array((prior.offsets, visits.indices, visits.indptr)).toarray()
    logarithms = planes[:, :1] + planes[:, 1:] @ (POINTS - 0.5).T + offsets[table.rows]
    pooled = seen / visits.sum(axis=1)[table.rows]
    expected = visits.toarray()[table.rows] * pooled[:, None] * np.exp(logarithms)
    assert np.add.reduceat(expected, table.indptr[:-1]) == pytest.approx(visits.toarray())
    assert expected.sum(axis=1) == pytest.approx(seen, rel=0.02)
    growth = (SHELLS[table.columns] - SHELLS[table.rows])[:, 0]
    assert np.polyfit(growth, planes[:, 1], 1)[0] == pytest.approx(2, rel=0.25)


def test_products_with_the_traits_equal_those_with_their_whole_matrix():
    table, rng = tabulate(thin(), DOMAIN), np.random.default_rng(0)
    own = traits.Traits.of(table)
    whole = (own.regions[table.rows, :, None] * own.changes[:, None]).reshape(len(table.rows), -1)
    coefficients, values = rng.random((own.count, 2)), rng.random((len(whole), 2))
    assert own.times(coefficients) == pytest.approx(whole @ coefficients)
    assert own.transposed_times(values) == pytest.approx(whole.T @ values)
    assert own.gram(values[:, 0]) == pytest.approx(whole.T @ (values[:, :1] * whole))


def test_the_cost_of_planes_is_the_multinomial_one():
    table, rng = tabulate(thin(), DOMAIN), np.random.default_rng(0)
    rows = Rows.of(table.indptr, table.counts, table.visits, POINTS)
    planes, step = rng.normal(size=(2, len(table.rows), 3))
    offsets = POINTS - rows.centres[table.rows, None]
    terms = np.exp(planes[:, :1] + rows.pooled[:, None] + (offsets @ planes[:, 1:, None])[..., 0])
    probabilities = terms / np.add.reduceat(terms, table.indptr[:-1])[table.rows]
    value, gradient = rows.cost(planes)
    assert value == pytest.approx(-(table.counts.toarray() * np.log(probabilities)).sum())
    change = rows.cost(planes + 1e-5 * step)[0] - rows.cost(planes - 1e-5 * step)[0]
    assert (gradient * step).sum() == pytest.approx(change / 2e-5, rel=1e-5)


def test_blocks_and_refits_of_the_same_counts_give_the_same_yields(monkeypatch):
    model = fitted(thin())
    notable = np.arange(len(model.indices)) % 2 == 0
    for refit in (CountsEstimator().refit(model, thin(), which) for which in (None, notable)):
        assert yields(refit) == pytest.approx(yields(model), abs=0.003)
    monkeypatch.setattr(counts_fit, "_BLOCK", 500)
    assert yields(fitted(thin())) == pytest.approx(yields(model), abs=1e-9)


def test_refits_spread_as_repeated_sampling_does():
    plain, rng = thin(), np.random.default_rng(0)
    model, refits = fitted(plain), []
    for weights in rng.gamma(plain.windows, size=(16, len(plain.windows))) / plain.windows:
        tally = plain.tally._replace(amounts=plain.tally.amounts * weights[:, None])
        refits.append(yields(CountsEstimator().refit(model, replace(plain, tally=tally))))
    repeated = [yields(fitted(thin(seed))) for seed in range(16)]
    ratio = np.sqrt(np.var(refits, axis=0).sum() / np.var(repeated, axis=0).sum())
    assert 0.7 < ratio < 1.4
