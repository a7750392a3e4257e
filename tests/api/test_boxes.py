"""Boxes in which many clusters assemble, against a system whose true yields are known."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import reference_box
import toys
from reference_box import Box

import distopt
from distopt.analysis.fluxes import predicted_flux
from distopt.analysis.pathways import net_flux
from distopt.api.sources import open_source
from distopt.boxes.coverage import Coverage
from distopt.boxes.kinetics import Reactions, react, react_backward
from distopt.control.objective import Stability, final_yield
from distopt.control.problem import Evaluation, propagate
from distopt.study.goal import pose
from distopt.study.study import open_study
from distopt.systems.base import Segment, Stream

BRIEFLY = {"optimizer.starts": 1, "optimizer.finalists": 1, "model.resamples": 4}
HERE = {"optimizer.starts": 2, "optimizer.tolerance": 3e-4, "model.resamples": 4}
HERE |= {"resources.ray": False, "report": False}
TWO_STEPS = np.repeat([[9.0], [3.9]], [36, 84], axis=0)


def protocol(values):
    return distopt.Protocol(("g",), 60 / len(values), values)


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """In one process. The example in docs/boxes.md is the one that runs on Ray."""
    folder = tmp_path_factory.mktemp("boxes") / "run"
    return folder, distopt.run(reference_box.config(26), folder, overrides=HERE | {"report": True})


def boxes(system, protocols, seed=0, label=None):
    """Pairs of parameters and frames, for `import_data`."""
    for number, values in enumerate(protocols):
        start, stream = system.initial(1, None), Stream(seed, "test", number)
        rows = [start, *system.advance(start, Segment(values, 60 / len(values), stream))]
        yield {"g": values[:, 0]}, [(label or distopt.Clusters)(row[0]) for row in rows]


def switching(count, frames=120):
    rng = np.random.default_rng(0)
    return np.repeat(rng.choice(np.linspace(3, 9, 5), (count, 6, 1)), frames // 6, axis=1)


@pytest.mark.slow
def test_a_campaign_finds_the_protocol_and_predicts_the_finite_box(campaign):
    folder, result = campaign
    box, values = Box(), result.protocol.values
    true = box.yields(values, 100).mean()
    assert true > 0.72  # the best constant gives 0.526, and the best protocol 0.757
    assert result.predicted.value == pytest.approx(true, abs=0.03)
    assert result.predicted.infinite_box == pytest.approx(box.infinite_yield(values), abs=0.035)
    assert result.predicted.infinite_box > result.predicted.value + 0.005
    verified = result.verified
    assert (verified.replicas, verified.subunits) == (8, 600) and verified.exceeds(
        result.constant.verified
    )
    assert 0.02 < verified.high - verified.low < 0.15
    assert not [
        each for each in result.warnings if re.search("lag check|no data|begin|merge", each)
    ]
    page = (folder / "report.html").read_text()
    assert "Mass by cluster size" in page and "infinite box: 0." in page and "8 boxes" in page
    figure = distopt.load_figures(folder).cluster_sizes()
    assert [ax.get_title() for ax in figure.axes[:2]] == [
        "optimized, simulated",
        "best constant, simulated",
    ]


@pytest.mark.slow
def test_the_other_verbs(campaign, tmp_path):
    folder, result = campaign
    again = distopt.predict(folder, result.protocol, overrides=HERE)
    assert again.value == pytest.approx(result.predicted.value, abs=1e-9)
    simple = distopt.simplify(folder, result.protocol, steps=2, ramps=False, overrides=HERE)
    assert simple.steps[0].first["g"] > 7 and simple.steps[1].first["g"] < 5 and simple.cost < 0.04
    rows = distopt.sweep(folder, "constant", points=5, overrides=HERE).rows
    true = [Box().infinite_yield([[row["g"]]]) for row in rows]
    assert [row["predicted"] for row in rows] == pytest.approx(true, abs=0.08)
    assert rows[1]["predicted"] < 0.3 < 0.9 < rows[1]["equilibrium"]  # nucleation is only slow
    curve = distopt.verify(folder, protocol([[7.0]] * 20), replicas=16, overrides=HERE)
    measured = {"time": curve.times[1:], "yield": curve.curve[1:]}
    assert distopt.fit(folder, measured, overrides=HERE).parameters["g"] == pytest.approx(
        7, abs=0.25
    )


@pytest.mark.slow
def test_what_a_box_cannot_do_says_why(campaign, tmp_path):
    folder, _ = campaign
    copy = shutil.copytree(folder, tmp_path / "run")
    for call, message in (
        (lambda: distopt.feedback(folder, overrides=HERE), "many clusters in different states"),
        (lambda: distopt.local_models(folder), "no node has one transition matrix"),
        (lambda: distopt.load_model(folder).matrices(np.ones(1)), "how many subunits are free"),
        (lambda: distopt.load_model(folder, {"model.estimator": "paper"}), "default estimator"),
        (
            lambda: distopt.run(copy, copy, overrides=HERE | {"sampling.along": "nodes"}),
            "along protocols",
        ),
        (
            lambda: distopt.verify(folder, protocol(TWO_STEPS), start="12"),
            "not describe a whole box",
        ),
        (
            lambda: distopt.import_data(({"g": 3}, [0, 1, 1]), folder, frame_time=0.5, append=True),
            "only one kind",
        ),
    ):
        with pytest.raises(distopt.InputError, match=message):
            call()


@pytest.mark.slow
def test_a_lag_is_proposed_and_checked(campaign):
    config = reference_box.config()
    del config["model"]
    for lag in {}, {"model.lag": 6}:
        check = distopt.check(config, overrides={"resources.ray": False, "goal.target": "99"} | lag)
        assert 0.5 <= check.proposed_lag <= 0.75 and "the target '99'" in check.unseen_target
    with pytest.raises(distopt.InputError, match="let `distopt run` choose one"):
        distopt.load_config(config)
    assert distopt.check_lag(campaign[0]).verdict == "good"
    slow = distopt.check_lag(campaign[0], overrides={"model.lag": 6})
    assert slow.verdict == "too long" and slow.best.settings["model.lag"] < 6
    assert 0 < slow.departures[0].parameters["g"] < 12


def two_species(row):
    """Odd and even subunits behave alike, but only small clusters' labels tell them apart."""
    members = np.unique(row, return_inverse=True)[1]
    sizes, odd = np.bincount(members), np.bincount(members, np.arange(len(row)) % 2).astype(int)
    return distopt.Clusters(members, np.c_[sizes, np.where(sizes < 4, odd, 0)])


@pytest.fixture(scope="module")
def merging(tmp_path_factory):
    folder, system = tmp_path_factory.mktemp("merging") / "run", Box(merging=True)
    data = boxes(system, [*switching(16), TWO_STEPS], label=two_species)
    distopt.import_data(data, folder, lag=0.5, frame_time=0.5, target="12", overrides=HERE)
    return folder, open_study(*open_source(folder, {}))


def test_merges_and_two_kinds_of_free_subunit_are_predicted(merging):
    _, study = merging
    network = study.model.network
    assert network.pools.shape[1] == 2 and (network.sources[:, 1] >= 0).sum() > 20
    for values in TWO_STEPS, np.full((120, 1), 9.0), np.linspace([9], [3], 120):
        true = Box(merging=True).yields(values, 60).mean()
        assert study.fit.forecast(pose(study), values) == pytest.approx(true, abs=0.07)
    path = propagate(study.model, pose(study), TWO_STEPS)
    assert path.probabilities.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert not study.fit._doubts(path)
    course = predicted_flux(study.model, path)
    # One subunit's chain has the box's populations, and so its yield from any time on.
    assert np.allclose((course.populations * course.committors).sum(axis=1), path.yields[-1])
    flux = net_flux(course, np.arange(len(path.states)), reactive=False).toarray()
    change = path.probabilities[-1] - path.probabilities[0]
    assert np.allclose(flux.sum(axis=0) - flux.sum(axis=1), change, atol=1e-5)
    huge = study.model.replay(pose(study).beginnings, TWO_STEPS, 2, 0, subunits=300_000)
    assert abs(huge - path.probabilities).max() < 0.01


@pytest.mark.slow
def test_a_box_is_explained_by_following_its_subunits(campaign):
    folder, result = campaign
    found = distopt.explain(folder)
    assert found.final_yield == pytest.approx(result.predicted.infinite_box)
    assert found.verified.final_yield == pytest.approx(result.verified.value)
    counted = found.verified.committors[:, : len(found.states)]
    common = (found.populations > 0.1) & (found.verified.populations[:, : len(found.states)] > 0.1)
    assert abs(counted - found.committors)[common].mean() < 0.06
    assert found.pathways[0].states[0] == (1,) and found.pathways[0].states[-1] == (12,)


def test_the_adjoint_matches_finite_differences(merging):
    _, study = merging
    sparse = Coverage(study.domain, study.model.network, study.fit.coverage.centres[::40])
    terms = final_yield, Stability([0.0], [0.01])
    problem = replace(pose(study), terms=terms, coverage=sparse)
    rng = np.random.default_rng(0)
    values, way = rng.uniform(3.2, 8.8, (120, 1)), 1e-6 * rng.normal(size=(120, 1))
    here = Evaluation(study.model, problem, values)
    above, below = (Evaluation(study.model, problem, values + s * way).value for s in (1, -1))
    assert sparse(here.path).value < -0.01
    assert (here.gradient * way).sum() == pytest.approx((above - below) / 2, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_no_state_is_overdrawn_and_the_adjoint_knows(merging, seed):
    """Random probabilities ask for far more than there is."""
    model, rng = merging[1].model, np.random.default_rng(seed)
    reactions = Reactions.of(model.network, model.indptr, model.indices)
    before, later = rng.dirichlet(np.ones(len(model.states))), rng.random(len(model.states))
    logs = rng.normal(size=len(model.indices))

    def normalized(logs):
        totals = np.add.reduceat(np.exp(logs), model.indptr[:-1])
        return np.exp(logs) / np.repeat(totals, np.diff(model.indptr))

    def value(populations, logs):
        return react(reactions, normalized(logs), populations)[0] @ later

    assert react(reactions, normalized(logs), before)[0].sum() == pytest.approx(1, abs=1e-12)
    earlier, gains = react_backward(reactions, normalized(logs), before, later)
    shift, turn = 1e-7 * before * rng.normal(size=len(before)), 1e-7 * rng.normal(size=len(logs))
    measured = (value(before + shift, logs + turn) - value(before - shift, logs - turn)) / 2
    assert earlier @ shift + gains @ turn == pytest.approx(measured, rel=1e-5)


def test_constant_runs_hold_the_optimizer_to_the_free_shares_that_they_had(tmp_path):
    constants = [np.full((120, 1), g) for g in np.linspace(3, 9, 9)]
    data = boxes(Box(), constants)
    distopt.import_data(
        data, tmp_path / "run", lag=0.5, frame_time=0.5, target="12", overrides=HERE
    )
    doubts = distopt.predict(tmp_path / "run", protocol(TWO_STEPS)).warnings
    assert any("only extrapolates" in doubt for doubt in doubts)
    result = distopt.optimize(tmp_path / "run")
    assert not any("only extrapolates" in doubt for doubt in result.warnings)
    assert any("held back by the data" in doubt for doubt in result.warnings)


def test_boxes_are_replayed_from_their_own_beginnings(tmp_path):
    """Some go on from late frames, where hardly a subunit is free."""
    early = list(boxes(Box(48), [np.full((120, 1), g) for g in (5.0, 7.0, 9.0)] * 3))
    late = [({"g": 9}, frames[60:]) for _, frames in early[2::3]]

    def held(data):
        return np.mean([(frames[0].sizes[frames[0].members] > 3).mean() for _, frames in data])

    for name, data in {"late": late, "both": [*late, *early]}.items():
        found = distopt.import_data(data, tmp_path / name, lag=0.5, frame_time=0.5, target="4..")
        predicted = distopt.predict(tmp_path / name, protocol([[9.0]] * 120), overrides=HERE)
        assert predicted.curve[0] == pytest.approx(held(data), abs=0.01)
        for warnings in found.warnings, predicted.warnings:
            assert any("begin differently" in each for each in warnings) == (name == "both")


def test_the_interval_holds_for_aggregates_of_which_most_pairs_never_merged(tmp_path):
    rng = np.random.default_rng(0)

    def coagulating(row):
        for _ in range(16):
            yield distopt.Clusters(row)
            names = rng.permutation(np.unique(row))
            for old, new in names[: len(names) // 8 * 2].reshape(-1, 2):
                row = np.where(row == old, new, row)

    data = [({"g": g}, [*coagulating(np.arange(200))]) for g in (1, 2) * 3]
    distopt.import_data(data, tmp_path / "run", lag=1, frame_time=1, target="20..", overrides=HERE)
    predicted = distopt.predict(tmp_path / "run", distopt.Protocol(("g",), 1, [[1]] * 15))
    ends = [[*coagulating(np.arange(200))][-1].sizes for _ in range(300)]
    true = np.mean([sizes[sizes >= 20].sum() / 200 for sizes in ends])
    assert predicted.low < true < predicted.high
    assert predicted.value == pytest.approx(predicted.infinite_box, rel=0.1), "it must not stall"


def table(data, state=None):
    lines = ["trajectory,time,subunit,cluster,g" + ",state" * bool(state)]
    for number, (point, frames) in enumerate(data):
        for t, frame in enumerate(frames):
            g = point["g"][min(t, len(frames) - 2)]
            for s, k in enumerate(frame.members):
                name = f",{state(frame.sizes[k])}" if state else ""
                lines.append(
                    f"run {number},{3 * t},{s},{-1 if frame.sizes[k] == 1 else k + 7},{g}{name}"
                )
    return lines


def counts(run):
    local = open_study(*open_source(run, {})).counts.local
    return local.states, local.tally.entries.tolist(), local.windows.round(9).tolist()


@pytest.fixture(scope="module")
def small():
    return list(boxes(Box(24), [np.full((20, 1), g) for g in (6.0, 8.0)]))


def test_a_table_gives_what_the_frames_do(small, tmp_path):
    header, *rows = table(small)
    rows = np.random.default_rng(0).permutation([*rows, rows[3]])
    (tmp_path / "boxes.csv").write_text("\n".join([header, *rows]))
    found = distopt.import_data(tmp_path / "boxes.csv", tmp_path / "table", lag=3)
    assert (found.trajectories, found.frames) == (2, 42)
    distopt.import_data(small, tmp_path / "frames", lag=3, frame_time=3)
    distopt.import_data(tmp_path / "frames", tmp_path / "copy")
    assert counts(tmp_path / "table") == counts(tmp_path / "frames") == counts(tmp_path / "copy")


def test_a_table_may_go_on_in_another_and_have_the_sizes(small, tmp_path):
    header, *rows = table(small, lambda size: "big" if size > 3 else "small")
    time = header.split(",").index("time")
    for name, low, high in ("all", 0, 60), ("first", 0, 30), ("second", 27, 60):
        own = [f"{row},{len(row)}" for row in rows if low <= float(row.split(",")[time]) <= high]
        (tmp_path / f"{name}.csv").write_text("\n".join([f"{header},size", *own]))
    distopt.import_data(tmp_path / "all.csv", tmp_path / "all", lag=6)
    for name in "first", "second":
        distopt.import_data(tmp_path / f"{name}.csv", tmp_path / "parts", lag=6, append=True)
    assert counts(tmp_path / "parts") == counts(tmp_path / "all")


def test_a_name_may_stand_for_many_sizes(small, tmp_path):
    (tmp_path / "named.csv").write_text(
        "\n".join(table(small, lambda n: "big" if n > 5 else "small"))
    )
    distopt.import_data(tmp_path / "named.csv", tmp_path / "named", lag=3, target="big")
    distopt.import_data(small, tmp_path / "sizes", lag=3, frame_time=3, target="6..")
    named, sizes = (open_study(*open_source(tmp_path / run, {})) for run in ("named", "sizes"))
    yields = [propagate(s.model, pose(s), np.full((20, 1), 7.0)).yields for s in (named, sizes)]
    with pytest.raises(distopt.TargetError, match="Nearest: 'big'"):
        distopt.optimize(tmp_path / "named", target="big (size 6)", overrides=HERE)
    assert yields[0] == pytest.approx(yields[1], abs=1e-6) and yields[0][-1] > 0.3


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda rows: [row.replace(",-1,", ",0,") for row in rows], "begin in cluster 0"),
        (lambda rows: rows[:-1], "List each subunit in every frame"),
        (lambda rows: [rows[0].replace(",6.0,", ",1,"), *rows[1:]], "--ignore g"),
        (lambda rows: [*rows, rows[0].replace(",-1,", ",3,")], "in another cluster or state"),
        (lambda rows: [*rows[:-1], rows[-1].rpartition(",")[0] + ","], "the state is missing"),
    ],
)
def test_a_faulty_table_is_explained(small, tmp_path, edit, message):
    header, *rows = table(small, int)
    (tmp_path / "boxes.csv").write_text("\n".join([header, *edit(rows)]))
    with pytest.raises(distopt.InputError, match=message):
        distopt.import_data(tmp_path / "boxes.csv", tmp_path / "run", lag=3)


def test_a_stored_run_of_boxes_opens_whole_and_resumes(tmp_path):
    run = tmp_path / "run"
    shutil.unpack_archive(Path(toys.__file__).parent / "store" / "version-2-boxes.zip", run)
    result = json.loads((run / "result.json").read_text())
    stored = counts(run)
    for refine in (True, False):  # which has no effect here, but makes it count again
        predicted = distopt.predict(run, run / "protocol.csv", overrides={"model.refine": refine})
        assert predicted.infinite_box == pytest.approx(
            result["predicted"]["infinite_box"], abs=0.01
        )
    more = distopt.run(run / "config.toml", run, overrides={"budget.rounds": 2})
    assert more.rounds == 2 and sum(counts(run)[2]) > sum(stored[2])


@pytest.mark.slow
def test_a_box_has_a_shortest_time_too(campaign):
    result = distopt.optimize(campaign[0], overrides=HERE | BRIEFLY | {"goal.reach": 0.6})
    assert result.reach.low <= result.duration == result.reach.time < 60
    assert result.predicted.value == pytest.approx(0.6, abs=0.02)
    assert (result.reach.constant_time or np.inf) > result.duration


@pytest.mark.slow
def test_a_box_has_cycles_too(campaign):
    result = distopt.optimize(campaign[0], overrides=HERE | BRIEFLY | {"optimizer.shape": "cycles"})
    assert len({*result.protocol.values[:, 0]}) <= 5
    assert result.predicted.value > campaign[1].predicted.value - 0.03
