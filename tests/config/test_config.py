import subprocess
import sys

import pytest
import ray
import toys

import distopt
from distopt import InputError
from distopt.config import build
from distopt.config.load import parse_override, shipped_configs


@pytest.mark.parametrize("name", shipped_configs())
def test_shipped_configs_are_valid_and_init_copies_them(name, tmp_path):
    copy = distopt.load_config(distopt.init(name, tmp_path / "mine.toml"))
    assert copy.to_dict() | {"folder": ""} == distopt.load_config(name).to_dict() | {"folder": ""}
    assert set(build.system(copy).parameters) == set(copy.parameters)
    with pytest.raises(InputError, match="already exists"):
        distopt.init(name, tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"sampling.trajectorys": 5}, r"sampling\.trajectorys = 5.*Did you mean 'trajectories'"),
        ({"parameters.E_RB.bonds": [0, 1]}, r"E_RB\.bonds.*Did you mean 'bounds'"),
        ({"parameters.E_RB.hold": {"value": 1, "untill": 3}}, r"hold\[0\]\.untill.*'until'"),
        ({"parameters.E_RB.maxrise": None}, "Did you mean 'max_rise'"),
        ({"budgt.time": 5}, "Did you mean 'budget'"),
        ({"system.roh": 20}, r"system\.roh = 20.*Did you mean 'rho'"),
        ({"system.engine": "hoomd7"}, r"system\.engine = 'hoomd7'.*'builtin'"),
        ({"system.name": "chian"}, "Did you mean 'chain'"),
        ({"system.name": "nowhere.py:Mine"}, r"nowhere\.py, which does not exist"),
        ({"system.sequence": "RGRGRG"}, r"parameters\.E_RB: the system has no such"),
        ({"parameters.E_RB.bounds": [14, 0]}, r"bounds = \[14\.0, 0\.0\] is reversed\. Write \[0"),
        ({"parameters.E_RB.bounds": [3]}, "give two numbers"),
        ({"parameters.E_RB.bounds": [0, 50]}, "must lie within 0 to 20"),
        ({"parameters.E_RB.initial": [3, 15]}, r"initial has the value 15, outside the bounds"),
        (
            {"sampling.nodes": [{"at": {"E_RB": 15, "E_BB": 1}}]},
            r"nodes\[0\]\.at\.E_RB has the value 15",
        ),
        ({"parameters.E_RR": None}, r"Add \[parameters\.E_RR\]"),
        ({"parameters.E_RR.max_rise": 1}, "max_rise does nothing"),
        ({"goal.duration": 7.4}, r"goal\.duration is 7\.4.*Use 7\.35 or 7\.5"),
        ({"goal.duration": "7,5"}, "give a number, with a decimal point"),
        ({"goal.duration": float("nan")}, "finite"),
        ({"goal.target": "triangel"}, "Did you mean 'triangle'"),
        ({"goal.start": "13L"}, "no snapshot of it is saved"),
        ({"sampling.frame_time": 0.04}, r"model\.lag is 0\.15, which is no multiple"),
        ({"sampling.length": 0.09}, "shorter than model.lag"),
        ({"sampling.trajectories": True}, "whole number"),
        ({"budget.time": 10, "sampling.trajectories": 4}, r"nodes need budget\.time = 750"),
        ({"optimizer.guesses": "missing.csv"}, r"missing\.csv cannot be read"),
        (
            {"parameters.E_RB.start": 0, "parameters.E_RB.end": 14, "parameters.E_RB.max_rise": 1},
            "Raise max_rise to at least 1.90",
        ),
        (
            {"parameters.E_RB.end": 5, "parameters.E_RB.hold": {"since": -0.3, "value": 4}},
            "already fixed at 4",
        ),
        ({"parameters.E_RB.hold": {"since": 9, "value": 4}}, "no span of time within"),
    ],
)
def test_a_fault_is_explained_before_anything_starts(overrides, message, tmp_path, monkeypatch):
    monkeypatch.setattr(ray, "is_initialized", lambda: pytest.fail("Ray was asked for"))
    with pytest.raises(InputError, match=message):
        distopt.run("chain", tmp_path / "run", overrides=overrides)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows(tmp_path, encoding):
    text = "# café\n" + shipped_configs()["chain"].read_text()
    (tmp_path / "a.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert distopt.load_config(tmp_path / "a.toml").goal == distopt.load_config("chain").goal


def test_bad_toml_names_the_line(tmp_path):
    (tmp_path / "a.toml").write_text("seed = 1\n[goal\n")
    with pytest.raises(InputError, match=r"a\.toml is not valid TOML.*line 2"):
        distopt.load_config(tmp_path / "a.toml")


def test_overrides_are_toml_or_text():
    texts = ["a.b=3", "a = [1, 2.5]", "a=chain", "a=12,30,30", "a="]
    assert [parse_override(text)[1] for text in texts] == [3, [1, 2.5], "chain", "12,30,30", None]


def test_an_error_in_a_users_file_is_shown_at_its_line(tmp_path):
    (tmp_path / "mine.py").write_text("def make(lag):\n    return 1 / 0\n")
    config = toys.known() | {"folder": str(tmp_path), "model": {"name": "mine.py:make", "lag": 1}}
    with pytest.raises(InputError, match=r"ZeroDivisionError at .*mine\.py:2"):
        distopt.load_model(config)


def test_holds_and_ends_become_rows_and_the_constant_obeys_only_holds():
    overrides = {"parameters.x.hold": {"since": -2, "value": 0.3}, "parameters.y.start": 1}
    config = distopt.load_config(toys.known(), overrides)
    fixed = [(build.limits(config, 8, c).pinned >= 0).nonzero() for c in (False, True)]
    assert [list(zip(*rows, strict=True)) for rows in fixed] == [
        [(0, 1), (6, 0), (7, 0)],
        [(6, 0), (7, 0)],
    ]


def test_a_tuple_of_integers_is_one_label():
    goal = {"target": [(2, 1), 3], "start": {(0, 1): 2}, "duration": 8}
    config = distopt.load_config(toys.known() | {"goal": goal})
    assert (config.goal.target, config.goal.start) == (["2,1", "3"], {"0,1": 2})
    assert distopt.load_config(config, {"goal.target": (4, 5)}).goal.target == ["4,5"]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("sampling.frame_time", 2**-30, "A trajectory may have 10,000,000"),
        ("sampling.length", 1e9, "A trajectory may have 10,000,000"),
        ("sampling.trajectories", 10**8, "sampling.trajectories asks for"),
        ("resources.ship", "absent.txt", "absent.txt, which does not exist"),
    ],
)
def test_what_is_past_all_sense_is_refused_before_anything_runs(key, value, message, tmp_path):
    changes = {key: value, "goal.duration": 20, "resources.ray": False}
    with pytest.raises(distopt.InputError, match=message):
        distopt.run(toys.campaign(), tmp_path, overrides=changes)


def test_a_users_file_may_cache_compiled_code(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numba, numpy\n\n@numba.njit(cache=True)\ndef ones(n):\n    return numpy.ones(n)\n"
    )
    script = """
import distopt, toys
from distopt.config.references import resolve
ones = resolve(distopt.load_config(toys.campaign()), "key", "mine.py:ones")
print(ones(2).sum(), len(ones.stats.cache_hits))
"""
    for hits in "01":
        said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
        assert said.split() == ["2.0", hits]


def test_a_name_is_spelt_out_once_and_may_be_given_another_meaning():
    names = {"good": ["goal", "nucleus"], "nucleus": ["nucleus", "trap"]}
    config = distopt.load_config(toys.known(), {"names": names, "goal.target": "good"})
    assert distopt.load_config(config).goal.target == ["goal", "nucleus"]
    assert config.target_name == "good"
    assert distopt.load_config(config, {"names.good": "trap"}).goal.target == ["trap"]
