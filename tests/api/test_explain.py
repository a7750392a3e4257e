"""Explanations against exact sums, direct simulation and deeptime."""

import itertools
import json

import numpy as np
import pytest
import toys
from deeptime.markov.msm import MarkovStateModel
from scipy import sparse

import distopt
from distopt import InputError
from distopt.analysis.fluxes import counted_flux, predicted_flux
from distopt.analysis.passages import implied_timescales, passage_times
from distopt.analysis.pathways import net_flux
from distopt.control.problem import propagate

VALUES = np.linspace([0.9, 0.2], [0.1, 0.7], 5)
PROTOCOL = distopt.Protocol(("x", "y"), 1.0, VALUES)


def matrix(values, model=None):
    return (model or toys.trap()).matrices(np.array(values, float)).to_scipy()[0].toarray()


def course_of(values, model=None):
    model = model or toys.trap()
    return predicted_flux(model, propagate(model, toys.problem(2, len(values)), values))


def test_all_is_as_a_sum_over_every_path_gives_it():
    paths = np.array([(0, *rest) for rest in itertools.product(range(4), repeat=5)])
    weights = np.prod([matrix(v)[paths[:, n], paths[:, n + 1]] for n, v in enumerate(VALUES)], 0)
    found, wins = distopt.explain(toys.known(), PROTOCOL, duration=5), paths[:, -1] == 3
    at = paths[..., None] == np.arange(4)
    populations = np.tensordot(weights, at, 1)
    assert np.allclose(found.populations, populations)
    assert np.allclose(found.populations * found.committors, np.tensordot(weights * wins, at, 1))
    gross = np.einsum("p,pni,pnj->ij", weights * wins, at[:, :-1], at[:, 1:])
    flux = net_flux(course_of(VALUES), np.arange(4), reactive=True).toarray()
    assert np.allclose(flux, (gross - gross.T).clip(0), atol=1e-9)
    assert sum(pathway.share for pathway in found.pathways) == pytest.approx(1, abs=1e-3)
    assert found.pathways[0].states == ["free", "nucleus", "goal"]
    assert 0 < found.pathways[0].times[0] < found.pathways[0].times[1] < 5
    assert {trap.state: trap.share for trap in found.traps} == pytest.approx(
        dict(zip(toys.STATES[:3], populations[-1], strict=False))
    )
    doomed = weights * (paths[:, -1] == 2)
    prospects = doomed @ found.committors[np.arange(6), paths] / doomed.sum()
    assert np.allclose(course_of(VALUES).prospects(np.eye(4, dtype=bool)[[2]])[:, 0], prospects)
    (trap,) = (trap for trap in found.traps if trap.state == "trap")
    assert trap.time == np.argmax(prospects < prospects.max() / 2)


def test_a_large_models_moves_are_kept_by_periods(monkeypatch):
    exact = course_of(VALUES)
    monkeypatch.setattr("distopt.analysis.fluxes._MOST_MOVES", 40)
    coarse = course_of(VALUES)
    assert coarse.middles.tolist() == [1, 3, 4.5]
    assert np.allclose(*(net_flux(c, np.arange(4), True).toarray() for c in (exact, coarse)))


def test_a_loss_is_what_the_error_costs():
    losses = distopt.explain(toys.known(), PROTOCOL, duration=5, errors={"y": 0.25}).losses
    best = toys.plain_yields(toys.trap(), VALUES)[-1]
    for n in range(5):
        for own, change in ((losses["x"].high, [0.1, 0]), (losses["y"].low, [0, -0.25])):
            wrong = (VALUES + np.outer(np.arange(5) == n, change)).clip(0, 1)
            assert own[n] == pytest.approx(best - toys.plain_yields(toys.trap(), wrong)[-1])


def test_the_model_agrees_with_what_is_counted_in_its_trajectories():
    walks = toys.walks(toys.trap(), VALUES, 40_000, np.random.default_rng(0))
    frames = (walks[..., None] == np.array(toys.STATES)).argmax(axis=2)
    exact = course_of(VALUES)
    counted = counted_flux(frames, toys.STATES, exact.target, 1.0)
    assert np.allclose(counted.populations, exact.populations, atol=0.01)
    common = exact.populations > 0.05
    assert np.allclose(counted.committors[common], exact.committors[common], atol=0.03)
    assert np.allclose(counted.inflows, exact.inflows, atol=0.01)
    traps = np.eye(4, dtype=bool)[1:3]
    assert np.allclose(counted.prospects(traps), exact.prospects(traps), atol=0.03)
    assert np.isnan(counted.committors[0, 1:]).all()
    for reactive in (False, True):
        fluxes = (net_flux(each, np.arange(4), reactive).toarray() for each in (counted, exact))
        assert np.allclose(*fluxes, atol=0.01)


def test_a_constant_protocol_agrees_with_deeptime():
    found = distopt.explain(toys.known(), at={"x": 0.4, "y": 0.7}).kinetics
    msm = MarkovStateModel(matrix([0.4, 0.7]))
    assert np.allclose(found.timescales, msm.timescales())
    assert np.allclose(found.passage_times[:3], [msm.mfpt(i, 3) for i in range(3)])
    assert found.passage_time == found.passage_times[0]


def test_long_times_give_the_committors_and_the_flux_of_plain_transition_path_theory():
    """State 0 feeds the start, and takes back what fails. For distopt, it and the target absorb."""
    rng = np.random.default_rng(0)
    counts = np.pad(rng.random((5, 5)), (1, 0))
    counts[0, 1], counts[1, 0] = 1, 1
    transition = (counts + counts.T) / (counts + counts.T).sum(axis=1, keepdims=True)
    theirs = MarkovStateModel(transition).reactive_flux([0], [5])
    transition[[0, 5]] = np.eye(6)[[0, 5]]

    class Absorbing(distopt.Model):
        states, parameters, lag = tuple("abcdef"), ("x",), 1.0

        def matrices(self, values):
            return distopt.Matrices.from_arrays(transition, [0 * transition])

    problem = toys.problem(1, 300, start=np.eye(6)[1], target=np.arange(6) == 5)
    course = predicted_flux(Absorbing(), propagate(Absorbing(), problem, np.zeros((300, 1))))
    assert np.allclose(course.committors[0], theirs.forward_committor)
    ours = net_flux(course, np.arange(6), reactive=True).toarray() / course.final_yield
    assert np.allclose(ours[1:], theirs.net_flux[1:] / theirs.total_flux, atol=1e-6)


def test_large_chains_and_dead_ends():
    """A ladder whose rungs are left ever more slowly, with the top absorbing."""
    hops = np.append(np.geomspace(0.5, 1e-3, 1199), 0)
    ladder = sparse.diags_array([1 - hops, hops[:-1]], offsets=[0, 1], format="csr")
    target = np.arange(1200) == 1199
    assert passage_times(ladder, target)[0] == pytest.approx((1 / hops[:-1]).sum())
    assert np.isinf(passage_times(ladder, np.roll(target, -1))).tolist() == target.tolist()
    star = sparse.hstack([sparse.diags_array(1 - hops).tocsr()[:, :-1], (hops + target)[:, None]])
    assert np.allclose(implied_timescales(star.tocsr(), 3), -1 / np.log(1 - hops[-2:-5:-1]))


def test_a_run_is_explained_beside_its_constant_and_its_verification(command, finished, tmp_path):
    run, result = finished
    status, output, _ = command("explain", run, "--json", "--out", tmp_path / "out")
    found = json.loads(output)
    assert status == 0 and found["states"] == ["free", "goal", "nucleus", "trap"]
    assert np.shape(found["populations"]) == np.shape(found["committors"]) == (9, 4)
    for own, theirs in ((found, result), (found["constant"], result.constant)):
        assert own["yield"] == pytest.approx(theirs.predicted.value)
        assert own["verified"]["yield"] == pytest.approx(theirs.verified.value)
        assert own["verified"]["replicas"] == theirs.verified.replicas
        assert own["verified"]["pathways"][0]["states"] == own["pathways"][0]["states"]
    gain = found["yield"] - found["constant"]["yield"]
    assert sum(each["gain"] for each in found["gains"]) == pytest.approx(gain)
    assert (tmp_path / "out/traps.csv").read_text().splitlines()[0] == "state,share,time"
    assert "by trap" in command("explain", run)[1]
    assert "first-passage" in command("explain", run, "--at", "x=0.5", "--at", "y=0.5")[1]
    assert distopt.explain(run, duration=8, overrides={"resources.ray": False}).verified
    assert distopt.explain(run, run / "protocol.csv", start="nucleus").verified is None
    with pytest.raises(InputError, match="one value for each of x, y"):
        distopt.explain(run, at={"x": 0.5})


def test_the_folder_of_optimize_is_explained_for_its_own_question(cluster, finished, tmp_path):
    quick = {"report": False, "optimizer.starts": 1}
    result = distopt.optimize(finished[0], tmp_path / "out", duration=4, overrides=quick)
    found = distopt.explain(tmp_path / "out")
    assert found.final_yield == pytest.approx(result.predicted.value) and found.verified is None
