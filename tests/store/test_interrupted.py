"""Stops a write at each of its changes to the disk in turn."""

import subprocess
import sys

import pytest

SCRIPT = """
import errno, itertools, os, shutil, sys
from pathlib import Path
import numpy as np
from distopt.errors import DistoptError
from distopt.store.records import Records

folder, how = Path(sys.argv[1]), sys.argv[2]
OLD, NEW = ({"a": np.arange(1, 9) * k, "b": np.full((2, 2), k)} for k in (1, 2))
left = None

def hook(event, arguments):
    global left
    changes = event in ("os.mkdir", "os.rename", "os.link", "os.remove", "os.rmdir")
    if left is not None and (changes or event == "open"):
        left -= 1
        if left < 0 and how == "killed":
            os._exit(9)
        if left < 0 and (event == "os.mkdir" or event == "open" and arguments[2] & 3):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

def contents(records, name):
    found = records.attributes(name)
    return found and {key: records.array(name, key, found).tolist() for key in found["commit"]}

def plain(arrays):
    return {key: array.tolist() for key, array in arrays.items()}

sys.addaudithook(hook)
template = Records.create(folder / "template", {})
for name in ("group/other", "group/again"):
    template.write(name, {}, OLD)
for name in ("fresh/first", "group/again"):
    for step in itertools.count():
        path = shutil.copytree(template.path, folder / f"{name[:5]}-{step}")
        if not os.fork():
            records, left = Records(path), step
            try:
                records.write(name, {}, NEW)
            except DistoptError as error:
                os._exit(1 if "No space left" in str(error) else 2)
            except BaseException:
                os._exit(3)
            os._exit(0)
        status, records = os.waitstatus_to_exitcode(os.wait()[1]), Records(path)
        assert status in (0, 9 if how == "killed" else 1), (name, step, status)
        assert contents(records, "group/other") == plain(OLD)
        assert contents(records, name) in ([None, plain(OLD)] if status else []) + [plain(NEW)]
        records.write(name, {}, NEW)
        assert contents(records, name) == plain(NEW)
        if not status:
            break
    assert step > 20, step
"""


@pytest.mark.parametrize("how", ["killed", "full"])
def test_a_record_is_whole_or_absent_wherever_its_write_stops(how, tmp_path):
    command = [sys.executable, "-W", "ignore", "-c", SCRIPT, str(tmp_path), how]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
