"""A saved protocol carries all that a script of one's own needs."""

import shutil

import pytest
import toys

import distopt

CONFIG = toys.known(2) | {"resources": {"ray": False}, "report": False}
CONFIG["parameters"] = CONFIG["parameters"] | {"y": {"value": 0.25}}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    return folder, distopt.optimize(CONFIG, folder, duration=7).protocol


def test_holds_join_equal_intervals():
    protocol = distopt.Protocol(("a", "b"), 0.1, [[1, 2], [1, 2], [1, 2], [1, 3], [1, 2]], {"c": 4})
    assert [(time, *values.values()) for time, values in protocol.holds()] == [
        (0.3, 1, 2, 4),
        (0.1, 1, 3, 4),
        (0.1, 1, 2, 4),
    ]


def test_the_record_alone_has_the_end_and_the_fixed_parameters(saved, tmp_path):
    folder, protocol = saved
    file = shutil.copy(folder / "protocol.json", tmp_path)
    holds = [*distopt.load_protocol(file).holds()]
    assert holds == [*protocol.holds()] and sum(time for time, _ in holds) == 7
    assert all(values["y"] == 0.25 for _, values in holds)
    assert distopt.predict(CONFIG, file) == distopt.predict(CONFIG, protocol)


def test_a_table_takes_those_from_its_config(saved, tmp_path):
    folder, protocol = saved
    old = shutil.copytree(folder, tmp_path / "old", ignore=shutil.ignore_patterns("protocol.json"))
    assert [*distopt.load_protocol(old).holds()] == [*protocol.holds()]
    table = shutil.copy(folder / "protocol.csv", tmp_path)
    assert [*distopt.load_protocol(table, CONFIG).holds()] == [*protocol.holds()]
    with pytest.raises(distopt.InputError, match="Give its config"):
        distopt.load_protocol(table)


@pytest.mark.parametrize(
    "text",
    ["", "[]", '{"end": 1, "fixed": {}, "values": {"a": [1], "b": []}}'],
)
def test_other_json_is_refused(text, tmp_path):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(distopt.InputError, match="is no protocol"):
        distopt.load_protocol(tmp_path / "p.json")
