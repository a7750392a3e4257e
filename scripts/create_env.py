"""Installs the packages of environment.yml from conda-forge into the given folder.

Further arguments, such as `python=3.12.15`, take the place of its lines for those packages.
It uses micromamba, mamba or conda. Without them, it borrows the py-rattler package from PyPI.
"""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

RATTLER = """
import asyncio, sys
from rattler import VirtualPackage, install, solve

async def main(prefix, *specs):
    records = await solve(["conda-forge"], specs, virtual_packages=VirtualPackage.detect())
    await install(records, target_prefix=prefix, show_progress=False)

asyncio.run(main(*sys.argv[1:]))
"""


def specifications() -> "list[str]":
    text = (Path(__file__).parent.parent / "environment.yml").read_text()
    lines = text.partition("dependencies:")[2].splitlines()
    own = [line.partition("#")[0].strip()[2:] for line in lines if line.strip().startswith("- ")]
    return list({re.split("[<>=]", each)[0]: each for each in own + sys.argv[2:]}.values())


def with_conda(tool: str, prefix: Path) -> None:
    verb = "install" if (prefix / "conda-meta").is_dir() else "create"
    options = ["--yes", "--quiet", "--override-channels", "--channel", "conda-forge"]
    subprocess.run([tool, verb, *options, "--prefix", str(prefix), *specifications()], check=True)


def with_rattler(prefix: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        python = sys.executable
        if importlib.util.find_spec("pip") is None:
            subprocess.run([python, "-m", "venv", f"{scratch}/venv"], check=True)
            python = f"{scratch}/venv/bin/python"
        library = f"{scratch}/library"
        fetch = [python, "-m", "pip", "install", "--quiet", "--target", library, "py-rattler"]
        subprocess.run(fetch, check=True)
        command = [python, "-c", RATTLER, str(prefix), *specifications()]
        subprocess.run(command, check=True, env={**os.environ, "PYTHONPATH": library})


def main() -> None:
    prefix = Path(sys.argv[1]).absolute()
    if (prefix / "pyvenv.cfg").exists():
        sys.exit(f"{prefix} is a plain virtual environment, which cannot hold HOOMD. Move it away.")
    tool = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    print(f"Installing Python and HOOMD-blue with {tool or 'py-rattler'}", flush=True)
    try:
        with_conda(tool, prefix) if tool else with_rattler(prefix)
    except subprocess.CalledProcessError:
        sys.exit("The install failed, as shown above. Fix the cause, then run make again.")


if __name__ == "__main__":
    main()
