"""The files in cluster/."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import ray
import yaml
from typer.main import get_command

from distopt.cli.commands import app

CLUSTER = Path(__file__).parent.parent / "cluster"
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def test_the_job_script_passes_shellcheck():
    if not (shellcheck := shutil.which("shellcheck", path=PATH)):
        pytest.skip("needs shellcheck")
    done = subprocess.run([shellcheck, CLUSTER / "slurm.sh"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("DISTOPT_SLURM"), reason="needs root, and DISTOPT_SLURM set")
def test_the_job_script_under_real_slurm_with_a_sick_host_and_with_gpus(tmp_path):
    script = CLUSTER.parent / "scripts" / "try_slurm.py"
    done = subprocess.run(
        [sys.executable, script, tmp_path, "sick", "gpus"], capture_output=True, text=True
    )
    assert done.stdout.count("the result is the undisturbed one.") == 2, done.stdout + done.stderr


def test_the_vm_file_fits_rays_schema():
    schema = json.loads((Path(ray.__file__).parent / "autoscaler/ray-schema.json").read_text())
    jsonschema.validate(yaml.safe_load((CLUSTER / "vms.yaml").read_text()), schema)


def test_the_first_lines_of_the_vm_file_give_every_machine_an_image_by_its_id(tmp_path):
    """The role that Ray gives the head cannot resolve a name of Systems Manager."""
    copy = shutil.copytree(CLUSTER, tmp_path / "cluster") / "vms.yaml"
    lines = re.findall(r"^#   (.*)", copy.read_text().partition("#   ray up")[0], re.MULTILINE)
    script = "\n".join(["aws() { echo ami-0123; }", *lines])
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, check=True)
    kinds = yaml.safe_load(copy.read_text())["available_node_types"].values()
    assert [kind["node_config"]["ImageId"] for kind in kinds] == ["ami-0123"] * 3


def test_the_ray_job_runs_a_valid_command_on_its_volume():
    job = yaml.safe_load((CLUSTER / "rayjob.yaml").read_text())["spec"]
    _, verb, *arguments = shlex.split(job["entrypoint"])
    given = get_command(app).commands[verb].make_context(verb, arguments).params
    (head,) = job["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]["containers"]
    assert given["address"] == "auto"
    assert Path(given["out"]).is_relative_to(head["volumeMounts"][0]["mountPath"])


def test_all_files_pin_the_same_python_and_ray():
    text = "".join((CLUSTER / name).read_text() for name in ("Dockerfile", "vms.yaml"))
    job = yaml.safe_load((CLUSTER / "rayjob.yaml").read_text())["spec"]["rayClusterSpec"]
    assert re.findall(r"ray\[default]==([\d.]+)", text) == [job["rayVersion"]] * 2
    first, second = re.findall(r"python=(\d+\.\d+\.\d+)", text)
    assert first == second
