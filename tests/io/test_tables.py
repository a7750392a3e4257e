import numpy as np
import pytest
import toys

import distopt
from distopt import InputError, Protocol
from distopt.data.formats import protocol_csv, table_csv
from distopt.io.curves import load_curve
from distopt.io.protocols import load_protocol

CONFIG = distopt.load_config(toys.known(), {"goal.duration": 3, "parameters.z.value": 0.5})
CLEAN = "time,x,y\n0,0.5,1\n1,0.25,0\n2,0.125,0.75\n"


@pytest.fixture
def read(tmp_path):
    def load(text, encoding="utf-8", duration=None, linear=False):
        (tmp_path / "p.csv").write_bytes(text.encode(encoding))
        return load_protocol(tmp_path / "p.csv", CONFIG, duration, linear)

    return load


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , ").upper(),
        "My protocol: time, x, y\n# made on Monday\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
        "time,x,y,Remarks\n0,0.5,1,start\n1,0.25,0\n2,0.125,0.75,\n",
        CLEAN + "3,0.125,0.75\n",
        CLEAN.replace("time,x,y", "Time (min),x [°C],y(mM)"),
        CLEAN.replace("time,x,y", "Time (min),x [K],y").replace(",", " "),
        "# " + CLEAN.replace(",", " "),
        'Y,"Time",x,z,\n0,1,"0.25",0.5,\n1,0,5e-1,0.5,\n0.75,2,12.5%,0.5,\n',
    ],
)
def test_untidy_files_give_the_same_protocol(read, text):
    for encoding in ("utf-8", "utf-16"):
        protocol = read(text.lstrip("\ufeff") if encoding == "utf-16" else text, encoding)
        assert protocol.values.tolist() == [[0.5, 1], [0.25, 0], [0.125, 0.75]]
        assert (protocol.names, protocol.interval) == (("x", "y"), 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("time,x,y\n", "no rows"),
        ("time,x\n0,1\n", "line 1: the header has no column y"),
        ("time,x,y,w\n0,1,1,1\n", "the column 'w' is not expected"),
        ("time,x,y,X\n0,1,1,1\n", "heads two columns"),
        ("time,x,y\n0,0,5,1\n", "line 2: this row has 4 cells.*semicolons"),
        ("time,x,y\n0,1,1\n1,,1\n", "line 3: x is '', which is not a number"),
        ("time,x,y\n0,nan,1\n", "line 2: x is 'nan'"),
        ("time;x;y\n0;0,5;0.5\n", "one decimal mark"),
        ("time;x;y\n0;1;1\n1,000;1;1\n", "line 3.*thousands or decimals"),
        ("time,x,y\n1,1,1\n", "starts at 0"),
        ("time,x,y\n0,1,1\n#REF!,0,0\n", "line 3: time is '#REF!'"),
        ("time,x,y,\n0,1,0,5\n", "line 2: this row has 4 cells"),
        ("time,x,y\n0,0²,1\n", "not a number"),
        ("time,x,y\n0,1,1\n1,0,0\n", "could last two lags"),
        ("time,x,y\n0,1,1\n0,0,0\n", "line 3: the time 0 occurs twice"),
        ("time,x,y\n0,1,1\n2,1.5,1\n", r"x = 1\.5 at time 2, but the config bounds it"),
        ("time,x,y,z\n0,1,1,0\n", r"fixes it at 0\.5"),
        ("time,x,y\n0,1,1\n3,0,1\n", "row at time 3, but the duration is 3.*--linear"),
        ("time,x,y\n0,1,1\n0.5,1,1\n1,1,1\n", r"end at 1\.5, but goal\.duration is 3"),
        ("time,x,y\n0,1,1\n1.23456,0,1\n", "must be multiples of model.lag"),
    ],
)
def test_faults_name_their_line_and_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_rows_hold_until_the_next_one(read):
    assert read("time,x,y\n0,1,1\n2,0,0\n").values[:, 0].tolist() == [1, 1, 0]
    assert read("time,x,y\n0,1,1\n2,0,0\n", duration=5).values[:, 0].tolist() == [1, 1, 0, 0, 0]
    finer = read("time,x,y\n0,1,1\n2.5,0,0\n")
    assert (finer.interval, finer.values[:, 0].tolist()) == (0.5, [1, 1, 1, 1, 1, 0])


def test_linear_rows_give_each_interval_the_mean_of_the_ramp(read):
    def x(rows, **options):
        return read("time,x,y\n" + rows, linear=True, **options).values[:, 0].tolist()

    assert x("0,0,1\n3,0.6,1\n") == pytest.approx([0.1, 0.3, 0.5])
    assert x("0,0,1\n2,1,1\n", duration=4) == [0.25, 0.75, 1, 1]
    assert x("0,1,1\n1,1,1\n1,0,1\n3,1,1\n") == [1, 0.25, 0.75]


def test_every_verb_takes_a_linear_protocol_and_a_verification_follows_the_line(command, tmp_path):
    (path := tmp_path / "ramp.csv").write_text("time,x\n0,1\n2,0\n")
    options = {"linear": True, "duration": 2, "overrides": {"resources.ray": False}}
    model, steps = toys.known(1), Protocol(("x",), 1, [[0.75], [0.25]])
    predicted = distopt.predict(model, steps).value
    assert distopt.predict(model, path, **options).value == predicted
    assert distopt.explain(model, path, **options).final_yield == pytest.approx(predicted)
    assert distopt.simplify(model, path, steps=1, **options).original.value == pytest.approx(
        predicted
    )
    fine = np.linspace(1, 0, 401)[1::2, None]
    exact = toys.plain_yields(toys.trap(0.01, 1), fine)[-1]
    options["overrides"]["system.lag"] = 0.02
    verified = distopt.verify(toys.campaign(1), path, replicas=40_000, **options)
    assert abs(verified.value - exact) < min(0.008, abs(predicted - exact) / 2)
    assert "--linear" in command("predict", "--help")[1]


def test_a_written_protocol_comes_back_exactly_with_its_own_duration(read):
    protocol = Protocol(("x", "y"), 1.0, np.random.default_rng(0).random((7, 2)))
    assert (read(protocol_csv(protocol)).values == protocol.values).all()


def test_text_stays_text_in_a_spreadsheet():
    assert table_csv(["a"], [["=1+1", -2.0, "1,2"]]) == 'a\n\'=1+1,-2,"1,2"\n'


def test_curves(tmp_path):
    path = tmp_path / "c.csv"
    path.write_text("Yield;Time\n30%;3\n10%;1\n20,5%;2\n")
    assert [part.tolist() for part in load_curve(path)[:2]] == [[1, 2, 3], [0.1, 0.205, 0.3]]
    path.write_text("Time (h),Yield (%)\n1,0.5\n2,1\n3,1.2\n")
    assert load_curve(path)[1].tolist() == [0.005, 0.01, 0.012]
    path.write_text("time,yield\n1,1\n2,20\n3,30\n")
    with pytest.raises(InputError, match=r"line 3: the yield is 20\. Give a fraction"):
        load_curve(path)
