"""The files in cluster/. The Slurm script runs against stand-ins for Slurm, Ray and distopt."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jsonschema
import pytest
import ray
import yaml
from typer.main import get_command

from distopt.cli.commands import app

CLUSTER = Path(__file__).parent.parent / "cluster"
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
STAND_INS = {
    "scontrol": '[ "$1" = show ] && printf "a\\nb\\nc\\n" || echo "scontrol $*" >> calls',
    "srun": 'while [ "${1#--}" != "$1" ]; do shift; done; SLURM_GPUS_ON_NODE=2 exec "$@"',
    "ray": """[ "$1" = health-check ] && exec grep -q -- --head calls
echo "ray $* token=${#RAY_AUTH_TOKEN} $RAY_AUTH_MODE" >> calls; echo $$ >> pids; exec sleep 600""",
    "distopt": """until [ "$(wc -l < pids)" = 3 ]; do sleep 0.1; done
trap 'kill $!; exit 1' TERM; sleep "$LASTS" & echo "distopt $*" >> calls; wait; exit "$STATUS" """,
}


def test_the_job_script_passes_shellcheck():
    if not (shellcheck := shutil.which("shellcheck", path=PATH)):
        pytest.skip("needs shellcheck")
    done = subprocess.run([shellcheck, CLUSTER / "slurm.sh"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(("lasts", "status"), [(0, 0), (0, 2), (600, 1)])
def test_the_job_script_keeps_to_its_share_and_requeues_only_at_the_limit(lasts, status, tmp_path):
    for name, text in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "a,b,c", "SLURM_CPUS_PER_TASK": "3"}
    job |= {"HEAD_IP": "127.0.0.1", "LASTS": str(lasts), "STATUS": str(status)}
    (tmp_path / "calls").touch()
    script = subprocess.Popen(
        ["bash", CLUSTER / "slurm.sh", "my config.toml", "run", "--set", "seed=2"],
        cwd=tmp_path,
        env=job | {"PATH": f"{tmp_path}{os.pathsep}{PATH}"},
    )
    while lasts and script.poll() is None and "distopt" not in (tmp_path / "calls").read_text():
        time.sleep(0.1)
    if lasts:
        time.sleep(0.2)
        script.send_signal(signal.SIGUSR1)
    assert script.wait(60) == status
    head, *workers, driver = (calls := (tmp_path / "calls").read_text().splitlines())[:4]
    address = driver.split()[-3]
    assert driver == f"distopt run my config.toml --out run --address {address} --set seed=2"
    assert f"--port={address.split(':')[1]} " in head
    assert all(f"--address={address} " in worker for worker in workers)
    for line in (head, *workers):
        assert {"--num-cpus=3", "--num-gpus=2", "token=64", "token"} <= set(line.split())
    assert calls[4:] == ["scontrol requeue 7"] * bool(lasts)
    for pid in (tmp_path / "pids").read_text().split():
        with pytest.raises(ProcessLookupError):
            os.kill(int(pid), 0)


def test_the_vm_file_fits_rays_schema():
    schema = json.loads((Path(ray.__file__).parent / "autoscaler/ray-schema.json").read_text())
    jsonschema.validate(yaml.safe_load((CLUSTER / "vms.yaml").read_text()), schema)


def test_the_ray_job_runs_a_valid_command_on_its_volume():
    job = yaml.safe_load((CLUSTER / "rayjob.yaml").read_text())["spec"]
    _, verb, *arguments = shlex.split(job["entrypoint"])
    given = get_command(app).commands[verb].make_context(verb, arguments).params
    (head,) = job["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]["containers"]
    assert given["address"] == "auto"
    assert Path(given["out"]).is_relative_to(head["volumeMounts"][0]["mountPath"])
