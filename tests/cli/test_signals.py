"""The real command, in a process of its own."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import tomli_w
import toys

SCRIPTS = Path(__file__).parents[2] / "scripts"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]


@pytest.fixture
def config(tmp_path):
    settings = toys.campaign(1) | {"budget": {"rounds": 2}, "resources": {"cpus": 2}}
    settings["resources"]["interpolants"] = 1
    settings["sampling"] |= {"trajectories": 150, "batch": 50, "segment": 2}
    settings["verification"] = {"replicas": 200}
    (tmp_path / "c.toml").write_text(tomli_w.dumps(settings))
    return tmp_path / "c.toml"


def descendants(pid):
    files = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for file in files for child in file.read_text().split()]
    return [*children, *(later for child in children for later in descendants(child))]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("how", ["Ctrl-C", "SIGTERM"])
def test_a_signal_stops_cleanly_and_says_how_to_resume(how, config, tmp_path):
    arguments = ["run", str(config), "--out", str(tmp_path / "run"), "--set", "sampling.batch=1"]
    driver = subprocess.Popen(
        [Path(sys.executable).with_name("distopt"), *arguments],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        assert toys.within(120, (tmp_path / "run/store.zarr/segments").exists)
        family = descendants(driver.pid)
        if how == "Ctrl-C":
            os.killpg(driver.pid, signal.SIGINT)  # as a terminal does
        else:
            driver.terminate()
        _, errors = driver.communicate(timeout=120)
    finally:
        driver.kill()
    assert driver.returncode == 1 and "Traceback" not in errors
    assert errors.endswith(f"To resume, run:\n  distopt {' '.join(arguments)}\n")
    assert len(family) > 5 and toys.within(20, lambda: not any(map(is_alive, family)))


def test_killing_the_driver_changes_nothing(config, tmp_path):
    command = [sys.executable, SCRIPTS / "kill_and_resume.py", tmp_path, "2", config]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "After 2 kills" in done.stdout
