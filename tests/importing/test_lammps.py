"""Dumps that LAMMPS wrote from dumps/in.dimers: twelve dimers in a tilted box between two walls."""

import gzip
from pathlib import Path

import pytest

import distopt
from distopt import InputError
from distopt.importing import lammps

DUMPS = Path(__file__).parent / "dumps"
PAIRS = ("1", "1"), ("1", "2"), ("2", "2")
RULE = {"clusters": {"bonds": [{"sites": sites, "within": 1.0} for sites in PAIRS]}}


def imported(path, run, **options):
    return distopt.import_data(({"T": 1}, path), run, lag=1, frame_time=1, **options)


@pytest.mark.parametrize("name", ["scaled", "unwrapped"])
def test_the_bond_rule_finds_the_clusters_that_lammps_does(tmp_path, name):
    column = DUMPS / "clusters.dump.gz"
    theirs = lammps.clusters(lammps.frames(column), column)
    (plain := tmp_path / "dump").write_bytes(
        gzip.decompress((DUMPS / f"{name}.dump.gz").read_bytes())
    )
    assert distopt.states(RULE, plain) == distopt.states(RULE, DUMPS / f"{name}.dump.gz") == theirs
    assert {len(box.members) for box in theirs} == {12} and len({*theirs}) == 6
    by_rule, by_column = (
        imported(plain, tmp_path / "a", config=RULE),
        imported(column, tmp_path / "b"),
    )
    assert by_rule.frames == by_column.frames == 6 and by_rule.states == by_column.states > 2


def test_what_a_dump_lacks_is_named(tmp_path):
    text = gzip.decompress((DUMPS / "scaled.dump.gz").read_bytes()).decode()
    for content, config, message in (
        (text, None, "no column with `cluster` in its name"),
        (text[:-300], RULE, "cut short"),
        (text.replace("ATOMS id", "ATOMS proc"), RULE, "no column id"),
        (text.replace("xs ys zs", "vx vy vz"), RULE, "no positions"),
    ):
        (tmp_path / "dump").write_text(content)
        with pytest.raises(InputError, match=message):
            imported(tmp_path / "dump", tmp_path / "run", config=config)
    with pytest.raises(InputError, match="List it in a table"):
        distopt.import_data(tmp_path / "dump", tmp_path / "run", lag=1)
