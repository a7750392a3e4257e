import gc
import os
import re
import shutil
import sys
from pathlib import Path

import pytest
import toys
from hypothesis import settings

import distopt
from distopt.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Ray's workers and the commands that tests start must find `toys` and the benchmarks' models too.
HERE = Path(__file__).parent
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(HERE), str(HERE.parent / "benchmarks"), os.environ.get("PYTHONPATH")])
)

# A store syncs every record to the disk, which would take a third of a small campaign's time.
if os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 4e9:
    os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", "/dev/shm")

# Numba leaves a million objects, and looking through them for cycles would take 7% of the time.
gc.set_threshold(100_000)


def pytest_collection_modifyitems(items):
    """Of the files that compile most, the slow tests go first and the others last.

    So the two suites can run side by side without compiling the same kernels twice.
    """
    compiling = "test_docs.py", "test_boxes.py", "test_cones_builtin.py"

    def place(item):
        return (item.path.name in compiling) * (-1 if item.get_closest_marker("slow") else 1)

    items.sort(key=place)


@pytest.fixture(scope="session")
def cluster():
    with distopt.cluster(cpus=2):
        yield


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A finished campaign on the toy system with two parameters: its folder and its result.

    It runs in one process, and campaigns on Ray must give the same.
    """
    folder = tmp_path_factory.mktemp("finished") / "run"
    return folder, distopt.run(toys.campaign(2), folder, overrides={"resources.ray": False})


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs the command line in this process. Gives the exit status, output and error output."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["distopt", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        output, error = capsys.readouterr()
        # The shared Ray may still be reporting on an actor that an earlier test ended.
        return stop.value.code, output, re.sub(r"(?m)^.*\(raylet\).*\n", "", error)

    return call
