"""What can be done with a model that is already there."""

import json

import numpy as np
import pytest
import toys

import distopt
from distopt import InputError, Protocol, Score, TargetError

pytestmark = pytest.mark.usefixtures("cluster")
MODEL = toys.trap()


def constant(*values, count=8):
    return Protocol(("x", "y"), 1.0, [values] * count)


def test_optimize_for_another_start_target_and_duration(finished, tmp_path):
    run, out = finished[0], tmp_path / "again"
    before = sorted(run.rglob("*"))
    start = {"free": 3, "nucleus": 1}
    result = distopt.optimize(run, out, start=start, target="tr*", duration=5)
    true = toys.plain_yields(MODEL, result.protocol.values, (0.75, 0.25, 0, 0), target=2)
    assert result.protocol.duration == 5 and result.verified is None
    # The campaign sampled for another target, so the data are thin along this protocol.
    assert (
        true[-1] - 0.25 < result.predicted.low < true[-1] < result.predicted.high < true[-1] + 0.25
    )
    assert any("presses on the edge" in warning for warning in result.warnings)
    assert json.loads((out / "result.json").read_text())["verified"] is None
    checked = distopt.verify(run, out / "protocol.csv", start=start, target="tr*")
    assert np.allclose(checked.curve, true, atol=0.03)
    assert sorted(run.rglob("*")) == before
    with pytest.raises(InputError, match="already holds files"):
        distopt.optimize(run, out)


def test_the_effort_for_a_large_model_gives_about_the_same_answer(finished, monkeypatch, caplog):
    settings = {"model.resamples": 8, "resources.cache_mb": 0.01}
    full = distopt.optimize(finished[0], overrides=settings)
    assert "cache_mb" not in caplog.text
    monkeypatch.setattr("distopt.estimation.accuracy._LARGE", 0)
    lean = distopt.optimize(finished[0], overrides=settings)
    assert "Raise resources.cache_mb" in caplog.text and len(lean.optima) <= 2
    model = distopt.load_model(finished[0])
    exact = toys.plain_yields(model, lean.protocol.values, target=model.states.index("goal"))
    assert np.allclose(lean.predicted.curve, exact, rtol=0, atol=1e-10)
    for end in ("low", "value", "high"):
        expected = getattr(full.predicted, end)
        assert getattr(lean.predicted, end) == pytest.approx(expected, abs=0.004)
    # The constant's optimum is flat, so its optimism varies between refits, of which half climb.
    ours, theirs = lean.constant.predicted, full.constant.predicted
    assert ours.value == pytest.approx(theirs.value, abs=0.004)
    tolerance = (theirs.high - theirs.low) / 4
    assert (ours.low, ours.high) == pytest.approx((theirs.low, theirs.high), abs=tolerance)


def test_another_lag_needs_no_new_simulation(finished):
    protocol = constant(0.5, 0.5)
    double = distopt.predict(finished[0], protocol, overrides={"model.lag": 2})
    assert double.times == [0, 2, 4, 6, 8]
    assert double.value == pytest.approx(toys.plain_yields(MODEL, protocol.values)[-1], abs=0.03)


def test_the_model_is_not_asked_outside_its_data(finished, tmp_path):
    distopt.import_data(
        [({"x": x}, [0, 0, 1]) for x in (0.4, 1)],
        tmp_path,
        lag=1,
        frame_time=1,
        bounds={"x": (0, 1)},
    )
    with pytest.raises(InputError, match=r"At time 0 .* outside the feasibility set"):
        distopt.predict(tmp_path, distopt.Protocol(("x",), 1.0, np.zeros((2, 1))), target="1")
    with pytest.raises(InputError, match=r"sampled with system\.unit"):
        distopt.predict(finished[0], constant(0.5, 0.5), overrides={"system.unit": 3})
    with pytest.raises(InputError, match="no model until it has been sampled"):
        distopt.predict(toys.campaign(), constant(0.5, 0.5))


def one_way(lag):
    def rates(values):
        slope = np.diag([1.0, 0.0], k=1)
        return (1 + values[0]) * slope, [slope]

    return distopt.RateModel([(1, 0), (2, 0), (3, 5)], ["x"], lag, rates, start={(1, 0): 1})


@pytest.mark.parametrize(
    ("request_", "error", "message"),
    [
        ({"target": (3, 4)}, TargetError, "'3,4' matches no state.*Nearest: '3,5'"),
        ({"target": (3, 5)}, TargetError, "cannot be reached from the start.*Nearest: '2,0'"),
        ({"target": (2, 0), "start": (9, 9)}, InputError, "start '9,9' matches no state"),
        ({"target": (2, 0), "duration": 2.5}, InputError, "Use 2 or 3"),
    ],
)
def test_impossible_requests_name_their_cause(request_, error, message):
    with pytest.raises(error, match=message):
        distopt.optimize(toys.known(1) | {"model": one_way(1.0)}, **request_)


def test_verifying_a_misspelt_target_is_no_yield_of_zero():
    with pytest.raises(TargetError, match="Nearest: 'goal'"):
        distopt.verify(toys.campaign(), constant(0.5, 0.5), target="gaol", replicas=100)


def in_unit(unit):
    return {
        "parameters.x.start": 0.5 * unit,
        "parameters.x.max_fall": 0.3 * unit,
        "parameters.x.magnitude_penalty": 0.05,
        "optimizer.stability": 0.01,
    }


@pytest.mark.parametrize("method", ["lbfgs", "imex"])
def test_a_unit_changes_no_optimum(method):
    one, other = (
        distopt.optimize(
            toys.known(2, unit), overrides=in_unit(unit) | {"optimizer.method": method}
        )
        for unit in (1.0, 1000.0)
    )
    assert one.protocol.values[0, 0] == 0.5 and other.protocol.values[0, 0] == 500
    assert np.diff(one.protocol.values[:, 0]).min() == pytest.approx(-0.3, abs=1e-15)
    assert np.allclose(one.protocol.values, other.protocol.values / [1000, 1], atol=1e-9)
    assert one.predicted.value == pytest.approx(other.predicted.value, abs=1e-9)


def test_a_unit_changes_no_campaign(finished, tmp_path):
    here = {"resources.ray": False, "report": False}
    one, other = finished[1], distopt.run(toys.campaign(2, 1000.0), tmp_path, overrides=here)
    nodes = [np.array([[*node.parameters.values()] for node in r.nodes]) for r in (one, other)]
    assert np.allclose(nodes[0], nodes[1] / [1000, 1])
    assert np.allclose(one.protocol.values, other.protocol.values / [1000, 1], atol=1e-9)
    assert one.predicted.value == pytest.approx(other.predicted.value, abs=1e-9)
    assert one.verified.value == other.verified.value


def test_terms_steer_the_optimum():
    def avoid_nuclei(path):
        slope = np.zeros_like(path.probabilities)
        slope[:, path.states.index("nucleus")] = -0.5
        return Score((slope * path.probabilities).sum(), by_probability=slope)

    plain, own, weak, early = (
        distopt.optimize(toys.known(1), overrides=overrides).protocol.values
        for overrides in (
            {},
            {"optimizer.terms": avoid_nuclei},
            {"parameters.x.magnitude_penalty": 3},
            {"optimizer.stability": [[2, 5], [3, 0]]},
        )
    )
    model = toys.trap(dimension=1)
    assert (
        toys.plain_yields(model, own, target=1).sum()
        < toys.plain_yields(model, plain, target=1).sum() - 0.05
    )
    assert (weak**2).mean() < (plain**2).mean() - 0.05
    assert toys.plain_yields(model, early)[2] >= toys.plain_yields(model, plain)[2]


def test_a_users_guess_is_a_start():
    guess = Protocol(("x", "y"), 1.0, [[1, 0], [0, 0]] * 4)
    overrides = {"optimizer.guesses": guess, "optimizer.starts": 0, "optimizer.max_iterations": 1}
    result = distopt.optimize(toys.known(), overrides=overrides)
    assert np.allclose(result.protocol.values, guess.values, atol=0.15)


def test_an_equilibrium_is_only_a_bound_if_no_run_has_left_the_target(tmp_path):
    for name, last in (("stays", "goal"), ("leaves", "free")):
        runs = [({"x": x}, [["free", "free", "goal", "goal", last]] * 20) for x in (0, 1)]
        distopt.import_data(runs, tmp_path / name, lag=1, frame_time=1, target="goal")
        found = distopt.sweep(
            tmp_path / name, "constant", points=3, overrides={"resources.ray": False}
        )
        assert any("only upper bounds" in each for each in found.warnings) == (name == "stays")


def test_sweeps(tmp_path):
    durations = distopt.sweep(toys.known(), "duration", [8, 2, 4], tmp_path / "d").rows
    assert [row["duration"] for row in durations] == [2, 4, 8]
    assert (np.diff([row["predicted"] for row in durations]) > 0.05).all()
    assert all(row["predicted"] > row["constant"] and row["unique"] for row in durations)
    short = distopt.predict(toys.known(), tmp_path / "d/protocol-4.csv")
    assert short.value == pytest.approx(durations[1]["predicted"])
    loose, stiff = distopt.sweep(toys.known(), "smoothing", [0, 1000], tmp_path / "s").rows
    assert loose["roughness"] > 1 and stiff["roughness"] < 1e-5
    assert stiff["predicted"] == pytest.approx(stiff["constant"], abs=0.002)


def test_the_map_of_constants(tmp_path):
    rows = distopt.sweep(toys.known(), "constant", points=9, out=tmp_path / "map").rows
    assert len(rows) == 9 and (tmp_path / "map/sweep.png").stat().st_size > 10_000
    for row in rows:
        point = np.array([row["x"], row["y"]])
        limit = np.linalg.matrix_power(MODEL.matrices(point).to_scipy()[0].toarray(), 2**22)
        assert row["predicted"] == pytest.approx(toys.plain_yields(MODEL, [point] * 8)[-1])
        assert row["equilibrium"] == pytest.approx(limit[0, 3], abs=1e-6)
    stuck = distopt.sweep(
        toys.known(1) | {"model": one_way(1.0)}, "constant", points=3, target=(2, 0)
    )
    assert "not unique in 3 of 3" in stuck.warnings[0]


def test_estimation_recovers_a_constant_from_a_noisy_curve(tmp_path):
    truth, rng = np.array([0.75, 0.3]), np.random.default_rng(0)
    yields = toys.plain_yields(MODEL, [truth] * 60) + 0.005 * rng.normal(size=61)
    np.savetxt(
        tmp_path / "curve.txt", np.column_stack([np.arange(61), yields]), header="time yield"
    )
    estimate = distopt.fit(toys.known(), tmp_path / "curve.txt", tmp_path / "fit")
    found, errors = (
        np.array([*d.values()]) for d in (estimate.parameters, estimate.standard_errors)
    )
    assert (abs(found - truth) < 3 * errors).all() and (errors < 0.03).all()
    assert estimate.rms == pytest.approx(0.005, rel=0.25)
    assert not any("misses" in warning for warning in estimate.warnings)
    table = np.loadtxt(tmp_path / "fit/residuals.csv", delimiter=",", skiprows=1)
    assert np.allclose(table[:, 4], yields - toys.plain_yields(MODEL, [found] * 60))


def test_estimation_recovers_a_ramp_and_says_that_no_constant_fits(tmp_path):
    # Above 0.5 the yield falls with x. Around its peak, two values would give one curve.
    truth, rng = np.linspace([0.5], [0.85], 30), np.random.default_rng(0)
    yields = toys.plain_yields(toys.trap(dimension=1), truth) + 0.001 * rng.normal(size=31)
    curve = {"time": np.arange(31), "yield": yields, "error": np.full(31, 0.001)}
    assert "misses the curve" in distopt.fit(toys.known(1), curve).warnings[0]
    estimate = distopt.fit(toys.known(1), curve, tmp_path / "fit", varying=True, smoothing=30)
    assert estimate.chi_squared < 45
    assert np.sqrt(np.mean((estimate.protocol.values - truth) ** 2)) < 0.05


def test_estimation_says_what_a_curve_cannot_determine():
    times = np.arange(4.0)
    curve = {
        "time": times,
        "yield": toys.plain_yields(MODEL, [[0.1, 0.5]] * 3),
        "error": 0 * times + 0.05,
    }
    assert any("does not determine y" in w for w in distopt.fit(toys.known(), curve).warnings)


def test_simplifying_costs_less_with_more_steps(tmp_path):
    best = distopt.optimize(toys.known())
    one, two, four = (
        distopt.simplify(toys.known(), best.protocol, tmp_path / str(n), steps=n, ramps=n > 2)
        for n in (1, 2, 4)
    )
    assert one.predicted.value == pytest.approx(best.constant.predicted.value, abs=1e-3)
    assert one.cost > two.cost > four.cost and abs(four.cost) < 0.02
    assert [step.kind for step in two.steps] == ["hold", "hold"]
    assert (two.steps[0].start, two.steps[0].end, two.steps[1].end) == (0, two.steps[1].start, 8)
    stored = distopt.predict(toys.known(), tmp_path / "4/protocol.csv")
    assert stored.value == pytest.approx(best.predicted.value - four.cost)
    ends = {"parameters.x.start": 0, "parameters.x.end": 1}
    with pytest.raises(InputError, match="Allow more steps"):
        distopt.simplify(toys.known(), best.protocol, steps=1, ramps=False, overrides=ends)


@pytest.mark.parametrize("method", ["exact", "replan"])
def test_feedback_drives_the_simulation_and_gains_what_it_predicts(method, tmp_path):
    config = toys.known() | {"system": {"name": "toys:trap"}}
    result = distopt.feedback(config, tmp_path / "out", method=method, replicas=6000, duration=4)
    assert result.verified.low > result.open_loop_verified.high + 0.02
    assert np.allclose(result.verified.curve, result.predicted.curve, atol=0.025)
    assert len((tmp_path / "out/policy.csv").read_text().splitlines()) == 1 + 4 * 4
