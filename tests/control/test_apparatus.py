"""Offsets and response times, against an integration of the lag and an exact optimum."""

import known
import numpy as np
import pytest
import robust
import toys

import distopt
from distopt.control.apparatus import Apparatus
from distopt.control.objective import Magnitude, final_yield
from distopt.control.problem import Evaluation
from distopt.interpolation.feasible import feasibility_set

HERE = {"resources.ray": False, "report": False}


@pytest.mark.parametrize("cut", [False, True])
def test_the_gradient_matches_finite_differences(cut):
    """The offsets lead beyond the bounds, and with `cut` beyond a slanted edge of the data."""
    box, rng = toys.box(2), np.random.default_rng(1)
    domain = feasibility_set(np.array([[0, 0], [1, 0], [0, 1], [1, 0.4]]), box, 2) if cut else box
    apparatus = Apparatus(box, np.array([1.5, 0]), np.array([0.02, 0.2]))
    terms = final_yield, Magnitude("x", 0.1)
    problem = toys.problem(apparatus=apparatus, domain=domain, smoothing=0.01, terms=terms)
    values, direction = rng.uniform(0.1, 0.6, (8, 2)), rng.normal(size=(8, 2))
    above, below = (Evaluation(toys.trap(), problem, values + s * direction) for s in (1e-6, -1e-6))
    claimed = (Evaluation(toys.trap(), problem, values).gradient * direction).sum()
    assert claimed == pytest.approx((above.value - below.value) / 2e-6, rel=1e-5)


@pytest.fixture(scope="module")
def cliff():
    config = known.config("cliff") | {"model": {"name": known.model("cliff"), "lag": 1}}
    changes = {"goal.duration": 8, "optimizer.smoothing": 1e-5, "optimizer.starts": 2}
    return distopt.load_config(config, changes | HERE | robust.APPARATUS)


def test_the_robust_protocol_is_near_the_exact_one_and_beats_the_plain_one(cliff, tmp_path):
    result = distopt.run(cliff, tmp_path, overrides={"report": True, "verification.replicas": 4000})
    ours, plain = (robust.true_yields(each.protocol.values) for each in (result, result.plain))
    assert ours.min() > robust.exact_optimum(8) - 0.005 and ours.min() > plain.min() + 0.04
    for each, true in ((result, ours), (result.plain, plain)):
        assert each.predicted.value == pytest.approx(true[1], abs=1e-5)
        assert each.predicted.worst.value == pytest.approx(true.min(), abs=1e-5)
        assert each.verified.value == pytest.approx(true[1], abs=0.025)
        assert each.verified.worst.value == pytest.approx(true.min(), abs=0.025)
    assert result.plain.predicted.worst.offsets == {"x": 0.1, "y": 0}
    assert distopt.Result.from_dict(result.to_dict(), 1, {}).to_dict() == result.to_dict()
    assert "Best for an ideal apparatus" in (tmp_path / "report.html").read_text()


def test_verify_and_predict_apply_both_to_any_protocol(cliff):
    step = distopt.Protocol(("x", "y"), 1, np.repeat([[0.2, 0.5], [0.65, 0.5]], 4, axis=0))
    true = robust.true_yields(step.values)
    assert abs(known.true_yield("cliff", step.values) - true[1]) > 0.03
    for found in (distopt.predict(cliff, step), distopt.verify(cliff, step, replicas=8000)):
        assert [found.value, found.worst.value] == pytest.approx([true[1], true.min()], abs=0.015)
    curve = distopt.predict(cliff, step)
    fitted = distopt.fit(cliff, {"time": curve.times, "yield": curve.curve}, varying=True)
    assert distopt.predict(cliff, fitted.protocol).value == pytest.approx(fitted.fitted[-1])
    with pytest.raises(distopt.InputError, match="offset and response_time"):
        distopt.feedback(cliff, replicas=0)


def test_a_campaign_samples_where_the_offsets_lead(tmp_path):
    changes = {"parameters.x.initial": [0.3, 0.5], "parameters.x.spacing": 0.1, "goal.duration": 8}
    changes |= {"parameters.y": {"value": 0.5}, "parameters.x.offset": 0.15, "model.resamples": 4}
    changes |= {
        "sampling.trajectories": 300,
        "sampling.precision": 0.05,
        "verification.replicas": 0,
    }
    result = distopt.run(known.config("cliff"), tmp_path / "run", overrides=changes | HERE)
    nodes, values = (
        [node.parameters["x"] for node in result.nodes if node.reason != "explored"],
        result.protocol.values,
    )
    assert min(nodes) <= max(values.min() - 0.15, 0) + 0.005
    assert max(nodes) >= min(values.max() + 0.15, 1) - 0.005
    assert not any("apparatus may take" in warning for warning in result.warnings)
    edge = distopt.Protocol(("x",), 1, np.full((8, 1), min(nodes)))
    assert "apparatus may take" in " ".join(distopt.predict(tmp_path / "run", edge).warnings)
