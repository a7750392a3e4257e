"""Labels from a bond rule."""

import json

import freud
import gsd.hoomd
import numpy as np
import pytest

import distopt
from distopt.api.sources import open_source
from distopt.config import build
from distopt.study.beginnings import start_distribution, start_sources
from distopt.study.study import open_study
from distopt.systems.bonds import Bond, BondRule
from distopt.systems.hoomd import new_frame


@pytest.mark.parametrize(
    "box",
    [(9, 8, 7, 0, 0, 0), (9, 8, 7, 0.9, -0.6, 0.5), (24, 20, 0, 0, 0, 0), (24, 20, 0, -1.2, 0, 0)],
)
def test_the_clusters_are_those_that_freud_finds(box):
    cell, rng = freud.Box.from_box(box), np.random.default_rng(0)
    points = cell.make_absolute(rng.random((300, 3)))
    theirs = freud.cluster.Cluster().compute((cell, points), neighbors={"r_max": 1.0}).cluster_idx
    unwrapped = cell.unwrap(points, rng.integers(-2, 3, (300, 3)) * [1, 1, box[2] > 0])
    ours = BondRule((Bond("A", "A", 1.0),))(new_frame(box, ["A"], position=unwrapped)).members
    assert 20 < ours.max() < 200
    assert np.array_equal(ours[:, None] == ours, theirs[:, None] == theirs)


def bodies(shift=0.0):
    """P and Q bond twice across the boundary, and two P once. One Q is free. S is a solvent."""
    centres = [(4.4, 0), (-4.4, 0), (3.2, 0), (0, 3), (4.9, 0.1)]
    sites = [(4.9, 0.3), (3.9, 0), (-4.9, 0.3), (-4.9 + shift, -0.3), (3.7, 0), (0, 3.5), (0, 3.4)]
    return new_frame(
        [10, 10, 0],
        ["P", "Q", "S", "L", "R", "unused"],
        position=np.pad([*centres, *sites, (4.9, -0.3)], ((0, 0), (0, 1))),
        typeid=[0, 1, 0, 1, 2, 3, 3, 4, 4, 3, 3, 4, 3],
        body=np.array([0, 1, 2, 3, -1, 0, 0, 1, 1, 2, 3, 3, 0]).astype(np.uint32),
    )


BONDS = (Bond("L", "R", 0.3), Bond("L", "L", 0.3))


def test_rigid_bodies_are_the_subunits():
    found = BondRule(BONDS, ("Q", "P"), count_bonds=True)(bodies())
    assert found.members.tolist() == [0, 0, 0, 1]
    assert found.labels == ((3, 1, 2, 2, 1), (1, 1, 0, 0, 0))
    assert BondRule(BONDS, count_bonds=True, largest=True)(bodies(0.2)) == (3, 1, 1)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (BondRule((Bond("l", "R", 0.3),)), "Did you mean 'L'"),
        (BondRule((Bond("unused", "unused", 0.3),)), "not only its centre"),
        (BondRule((Bond("L", "R", 5),)), "shorter than half"),
        (BondRule(BONDS, ("L",)), "the subunits have the types P, Q"),
    ],
)
def test_a_rule_that_does_not_fit_the_frame_is_explained(rule, message):
    with pytest.raises(distopt.InputError, match=message):
        rule(bodies())


def test_a_file_with_only_the_centres_of_bodies_is_refused():
    centres = new_frame([9] * 3, ["P", "L"], position=np.eye(3), typeid=[0] * 3, body=range(3))
    with pytest.raises(distopt.InputError, match="not only its centre"):
        BondRule((Bond("P", "L", 2),))(centres)


def test_types_may_come_and_go():
    def frames():
        for kinds in [0, 0, 0, 2], [1, 1, 0, 2], [0, 1, 1, 2]:
            places = np.arange(4)[:, None] * [1.0, 0, 0]
            yield new_frame([9] * 3, ["idle", "active", "solvent"], position=places, typeid=kinds)

    found = BondRule((Bond("active", "active", 1.2),), ("active",)).label_all(frames)
    assert [each.labels for each in found] == [((1, 0),) * 3, ((2, 2), (1, 0)), ((1, 0), (2, 2))]


def test_bonded_particles_are_one_subunit_if_the_rule_has_molecules():
    places = [(0.9 * bead, y, 0) for y in (0, 1, 4) for bead in range(3)]
    frame = new_frame([12] * 3, ["A"], position=places)
    frame.bonds.N, frame.bonds.group = 6, [(n, n + 1) for n in range(9) if n % 3 < 2]
    bonds = (Bond("A", "A", 1.1),)
    assert BondRule(bonds)(frame).labels == ((6,), (3,))
    assert BondRule(bonds, count_bonds=True, molecules=True)(frame).labels == ((2, 3), (1, 0))


def test_a_rule_alone_labels_and_imports_gsd_files(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rule = '[clusters]\nbonds = [{ sites = ["L", "R"], within = %s }]\n'
    (tmp_path / "rule.toml").write_text(rule % 0.3)
    for name in "ab":
        with gsd.hoomd.open(f"{name}.gsd", "w") as file:
            for step in range(4):
                frame = bodies()
                frame.particles.body = frame.particles.body.astype(np.int32)
                frame.configuration.step = step
                frame.particles.position[[7, 8], 0] += step < 2
                file.append(frame)
        (tmp_path / f"{name}.csv").write_text(f"file,T\n{name}.gsd,{ord(name)}\n")
    lines = command("states", "rule.toml", "a.gsd")[1].splitlines()
    assert lines == ["4 of 1"] * 2 + ["2 of 1; 1 of 2"] * 2
    last = json.loads(command("states", "rule.toml", "a.gsd", "--json")[1])[-1]
    assert last == {"members": [0, 0, 1, 2], "labels": [[2], [1], [1]]}
    assert distopt.states("rule.toml", "a.gsd", overrides={"clusters.largest": True})[-1] == (2,)

    shared = "--out", "run", "--frame-time", 1
    assert command("import", "a.csv", *shared, "--config", "rule.toml", "--lag", 1)[0] == 0
    (tmp_path / "rule.toml").write_text(rule % 0.4)
    status, _, error = command("import", "b.csv", *shared, "--append", "--config", "rule.toml")
    assert status == 2 and "another bond rule" in error
    assert command("import", "b.csv", *shared, "--append")[0] == 0  # with the run's own rule
    assert distopt.load_model("run").states == ((1,), (2,))
    assert (
        command(
            "import", "b.csv", "--out", "wide", *shared[2:], "--config", "rule.toml", "--lag", 1
        )[0]
        == 0
    )
    assert "another bond rule" in command("import", "wide", "--out", "run", "--append")[2]
    study = open_study(*open_source("run", {}, start="a.gsd"))
    assert start_distribution(study.model, start_sources(study)).tolist() == [0.5, 0.5]


def test_a_system_has_its_own_labels_or_a_rule():
    rule = {"clusters.bonds": [{"sites": ["A", "A"], "within": 1.4}]}
    with pytest.raises(distopt.InputError, match="has a method `state`, and the config has"):
        build.system(distopt.load_config("discs", rule))
    with pytest.raises(distopt.InputError, match="Write its method `state`, or give"):
        build.system(distopt.load_config("rings", {"clusters": None}))
