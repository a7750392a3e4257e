"""Cached machine code is that of today's source, for the processor at hand."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import distopt

KERNEL = """
from distopt.compiling import compiled
from distopt.inlined import scaled

@compiled()
def kernel(x):
    return scaled(x)
"""
INLINED = """
import numba
from distopt.constants import FACTOR

scaled = numba.njit(lambda x: FACTOR * x)
"""
CALL = "from distopt.kernel import kernel as k; print(k(1), k(0.5), k.stats.cache_hits.total())"


def test_a_kernel_is_compiled_again_for_an_edit_or_another_processor_and_only_then(tmp_path):
    (package := tmp_path / "distopt").mkdir()
    shutil.copy(Path(distopt.__file__).with_name("compiling.py"), package)
    for name, text in {"__init__": "", "kernel": KERNEL, "inlined": INLINED}.items():
        (package / f"{name}.py").write_text(text)

    def printed(factor, **variables):
        (package / "constants.py").write_text(f"FACTOR = {factor}")
        environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
        command = [sys.executable, "-B", "-c", CALL]
        return subprocess.check_output(command, cwd=tmp_path, env=environment | variables).split()

    assert printed(2) == [b"2", b"1.0", b"0"]
    assert printed(3) == [b"3", b"1.5", b"0"]
    assert printed(3, NUMBA_CPU_NAME="generic") == [b"3", b"1.5", b"0"]
    assert printed(3) == [b"3", b"1.5", b"2"]
    # No file is shared between processors or signatures, so no two writers can mix them up.
    assert [file.suffix for file in (package / "__pycache__").iterdir()] == [".nbc"] * 4


FIT = """
import toys
domain = toys.grid_set()
local = toys.sampled(toys.trap(), domain.nodes, 4000)
fit = toys.estimator("counts").interpolate(local, domain).entries
print([family.weights.tolist() for family in fit.families])
"""


@pytest.mark.slow
def test_a_fit_rounds_alike_whether_it_was_just_compiled_or_loaded(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-c", FIT], env=environment) for _ in range(2)
    )
    assert fresh == cached and any(tmp_path.iterdir())
