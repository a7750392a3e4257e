import itertools

import numpy as np
import pytest
import toys

import distopt

pytestmark = pytest.mark.usefixtures("cluster")
EXACT = {"optimizer.smoothing": 0}


def best_of(protocols):
    model = toys.trap(dimension=1)
    return max(toys.plain_yields(model, values[:, None])[-1] for values in protocols)


def test_the_baselines_match_a_search_by_brute_force():
    result = distopt.optimize(toys.known(1), overrides=EXACT)
    found = {each.name: each for each in result.baselines}
    ticks = np.linspace(0, 1, 9)
    pairs = list(itertools.product(ticks, repeat=2))
    shapes = {
        "constant": [np.full(8, x) for x in ticks],
        "ramp": [np.linspace(a, b, 8) for a, b in pairs],
        "two-step": [np.where(np.arange(8) < n, a, b) for a, b in pairs for n in range(1, 8)],
    }
    assert list(found) == list(shapes)
    for name, protocols in shapes.items():
        assert -1e-6 <= found[name].predicted.value - best_of(protocols) < 0.01
        assert found[name].predicted.value <= result.predicted.value + 1e-9
    assert np.diff(found["ramp"].protocol.values, 2, axis=0) == pytest.approx(0, abs=1e-9)
    assert len(np.unique(found["two-step"].protocol.values)) == 2


def test_the_baselines_obey_the_limits():
    limits = {"parameters.x.end": 0.2, "parameters.x.max_fall": 0.1}
    result = distopt.optimize(toys.known(1), overrides=EXACT | limits)
    for each in result.baselines:
        values = each.protocol.values[:, 0]
        assert values[-1] == 0.2 and np.diff(values).min() >= -0.1 - 1e-9
        assert each.predicted.value <= result.predicted.value + 1e-9


def test_a_fixed_start_does_not_flatter_the_gain_over_a_constant():
    result = distopt.optimize(toys.known(1), overrides={"parameters.x.start": 0.9})
    assert result.baselines[0].predicted.value < result.constant.predicted.value - 0.1
    gain = result.predicted.value - result.constant.predicted.value
    assert (result.gains[0].over, result.gains[0].value) == ("constant", pytest.approx(gain))


def test_a_protocol_that_gains_nothing_says_so():
    doubt = (
        "The gain over the best constant protocol is not significant. A constant may be all that "
        "you need. To resolve a small gain, raise the budget and verification.replicas."
    )
    assert doubt in distopt.optimize(toys.known(1), duration=1).warnings
    assert doubt not in distopt.optimize(toys.known(1)).warnings


def test_smoothing_does_not_flatten_a_small_yield():
    """The yield is scaled down by starting nearly all of the probability in a dead end."""
    config = toys.known(1) | {"model": {"name": "toys:with_dead_end", "lag": 1}}
    config["optimizer"]["smoothing"] = 2e-3
    ordinary, small = (
        distopt.optimize(config, start={"free": share, "dead": 1 - share}) for share in (0.3, 0.003)
    )
    assert ordinary.predicted.value > 1.3 * ordinary.constant.predicted.value
    assert 100 * small.predicted.value == pytest.approx(ordinary.predicted.value, rel=0.03)
