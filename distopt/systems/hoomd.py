"""What every HOOMD-blue system needs: the import, the device, its streams and GSD frames."""

import importlib.util
import math
import re
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from distopt.arrays import Flags
from distopt.errors import BlowUpError, InputError, SimulationError
from distopt.systems import tuning
from distopt.systems.base import Device, Segment, Stream

_SEEDS = 2**16
STEPS_PER_SEGMENT = 2**30
_SLOTS = _SEEDS * 2**40 // STEPS_PER_SEGMENT
_VECTORS = dict.fromkeys(("position", "velocity", "moment_inertia", "image"), 3)
_MEMBERS = {"bonds": 2, "angles": 3, "dihedrals": 4, "impropers": 4, "pairs": 2, "constraints": 2}
#: How many numbers a row has, in the arrays of each part of a frame that have several.
WIDTHS = {kind: {"group": count} for kind, count in _MEMBERS.items()}
WIDTHS["particles"] = _VECTORS | {"orientation": 4, "angmom": 4}
# From the cell and neighbour lists, and then from bonded forces such as FENE's.
_BLOW_UP = re.compile(
    r"no longer in the simulation box|\bNaN\b|out of bounds"
    r"|Error (computing cell|updating neighbor)"
    r"|Error in (bond|angle|dihedral|improper|constraint) calculation",
    re.IGNORECASE,
)
_INSTALL = (
    "It is not on PyPI. Install it with `conda install -c conda-forge 'hoomd>=7.1'` (or mamba or "
    "micromamba), or run `make env` in a clone of distopt."
)


def hoomd_installed() -> bool:
    return importlib.util.find_spec("hoomd") is not None


def hoomd_version() -> str | None:
    """The version of HOOMD-blue, or None if it cannot be imported.

    It is read from the module, since conda-forge's build comes without package metadata.
    """
    try:
        import hoomd
    except ImportError:
        return None
    return hoomd.version.version


def require_hoomd() -> Any:
    """Imports and returns `hoomd`. Raises InputError if it is missing or too old."""
    if not hoomd_installed():
        raise InputError(f"This system runs on HOOMD-blue, which is not installed. {_INSTALL}")
    import hoomd

    # Earlier versions let two-dimensional systems move in z.
    if tuple(map(int, hoomd.version.version.split(".")[:2])) < (7, 1):
        raise InputError(f"HOOMD-blue {hoomd.version.version} is older than 7.1. {_INSTALL}")
    return hoomd


def stream_slot(stream: Stream) -> tuple[int, int]:
    """The HOOMD seed and first time step of a stream.

    HOOMD's noise depends on a 16-bit seed and 40 bits of the time step, so random seeds would
    soon collide. Consecutive streams take consecutive slots of that space and never overlap.
    """
    block, seed = divmod((stream.family + stream.number) % _SLOTS, _SEEDS)
    return seed, block * STEPS_PER_SEGMENT


def require_gpu() -> None:
    hoomd = require_hoomd()
    if not hoomd.version.gpu_enabled:
        raise InputError(
            "This build of HOOMD-blue has no GPU support. Install one that has, with "
            "`conda install -c conda-forge 'hoomd=*=*gpu*'`."
        )
    if not hoomd.device.GPU.get_available_devices():  # `is_available` tells only of the build
        reasons = " ".join(hoomd.device.GPU.get_unavailable_device_reasons())
        raise InputError(f"HOOMD-blue finds no GPU that it can use. {reasons}")


def check_steps(steps: int) -> None:
    if steps > STEPS_PER_SEGMENT:
        raise SimulationError(
            f"A segment of {steps} steps is too long for one random stream. Lower sampling.segment."
        )


def new_simulation(snapshot: Any, segment: Segment, steps: int, skip: int = 0) -> Any:
    """A HOOMD simulation of `snapshot`, with noise from the segment's stream for `steps` steps.

    Simulations that share a stream each `skip` the steps that the others use.
    """
    check_steps(skip + steps)
    hoomd = require_hoomd()
    seed, first_step = stream_slot(segment.stream)
    simulation = hoomd.Simulation(_device(segment.device), seed=seed)
    simulation.timestep = first_step + skip
    simulation.create_state_from_snapshot(snapshot)
    if not simulation.state.box.is2D:
        # The default grid has 256³ cells, which take 0.3 s and 128 MB to set up.
        (sorter,) = simulation.operations.tuners
        sorter.grid = min(256, 2 ** math.ceil(math.log2(8 * max(1, snapshot.particles.N)) / 3))
    return simulation


@cache
def _device(kind: Device) -> Any:
    """The HOOMD device of this kind, which is made once in each process.

    HOOMD's `auto_select` is avoided, because it falls back to the CPU without a word.
    """
    devices = require_hoomd().device
    return (devices.GPU if kind == "gpu" else devices.CPU)(notice_level=1)


def run_steps(simulation: Any, steps: int) -> None:
    """Advances a simulation, and raises BlowUpError if HOOMD's error shows a numerical blow-up.

    A retry would only repeat a blow-up, whereas other crashes are worth one.
    """
    box = simulation.state.box
    try:
        if simulation.device is _device("cpu"):
            simulation.run(steps)
        else:
            tuning.resume(simulation)
            simulation.run(steps)
            tuning.remember(simulation)
    except RuntimeError as error:
        # A box that is too small for the neighbour list from the start is a mistake instead.
        has_collapsed = "box is too small" in str(error) and simulation.state.box != box
        if not (_BLOW_UP.search(str(error)) or has_collapsed):
            raise
        cause = str(error).strip().splitlines()[0].rstrip(".")
        raise BlowUpError(f"It blew up ({cause}). Try a shorter time step.") from None


def named_frame(source: str) -> tuple[Any, Path] | None:
    """The last frame of `FILE.gsd`, or frame N of `FILE.gsd:N`. None for any other text."""
    if not (match := re.fullmatch(r"(?i)(.*\.gsd)(?::(-?\d+))?", source)):
        return None
    (frame,) = gsd_frames(Path(match[1]), only=int(match[2] or -1))
    return frame, Path(match[1])


def new_frame(box: Sequence[float], types: Sequence[str], **particles: Any) -> Any:
    """A GSD frame. `particles` are its arrays by name, such as `position` and `typeid`."""
    import gsd.hoomd

    frame = gsd.hoomd.Frame()
    frame.configuration.box = [*box, *[0] * (6 - len(box))]
    frame.particles.N = len(particles["position"])
    frame.particles.types = list(types)
    for name, values in particles.items():
        setattr(frame.particles, name, values)
    return frame


def part_of(frame: Any, kept: Flags) -> Any:
    """A frame with only some of its particles, and without bonds, for a picture."""
    particles = frame.particles
    names = ("position", "typeid", "diameter", "body")
    arrays = {
        n: np.array(array)[kept] for n in names if (array := getattr(particles, n)) is not None
    }
    if "body" in arrays:
        body = arrays["body"].astype(np.int32)
        arrays["body"] = np.where(body >= 0, (np.cumsum(kept) - 1)[body % len(kept)], -1)
    return new_frame(frame.configuration.box, particles.types or ["A"], **arrays)


def shape_arrays(frame: Any) -> None:
    """Gives a GSD frame's flat lists the shapes that they would have in a file."""
    for part, widths in WIDTHS.items():
        for name, width in widths.items():
            if (values := getattr(getattr(frame, part), name)) is not None:
                setattr(getattr(frame, part), name, np.reshape(values, (-1, width)))


def gsd_frames(path: Path, only: int | None = None) -> Iterator[Any]:
    """The frames of a GSD file, or `only` the one with that index."""
    import gsd.hoomd

    try:
        with gsd.hoomd.open(path) as opened:
            trajectory = gsd.hoomd.HOOMDTrajectory(_WithoutLog(opened.file))
            if not len(trajectory):
                raise InputError(f"{path} holds no frames. Was its writer flushed?")
            if only is not None and not -len(trajectory) <= only < len(trajectory):
                raise InputError(f"{path} has no frame {only}, only 0 to {len(trajectory) - 1}.")
            for number in range(len(trajectory)) if only is None else [only % len(trajectory)]:
                frame = trajectory[number]
                frame.log = _log(opened.file, number)
                if not frame.particles.N:
                    raise InputError(
                        f"{path} has frames without particles, as a file that only logs has. Give "
                        "the file with the trajectory."
                    )
                yield frame
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except (RuntimeError, OSError) as error:
        raise InputError(
            f"{path} is empty, cut short or not a GSD file ({error}). Write or copy it again."
        ) from None


class _WithoutLog:
    """A GSD file that hides its log. gsd fails on an entry that the first frame lacks."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def find_matching_chunk_names(self, start: str) -> list[str]:
        return [] if start == "log/" else self._file.find_matching_chunk_names(start)


def _log(file: Any, number: int) -> dict[str, Any]:
    """The logged quantities of one frame of a GSD file, by name.

    An entry that the first frame has and the second lacks holds for all frames.
    """
    log = {}
    for name in file.find_matching_chunk_names("log/"):
        logged_in = number if file.chunk_exists(number, name) or file.chunk_exists(1, name) else 0
        if file.chunk_exists(logged_in, name):
            log[name.removeprefix("log/")] = file.read_chunk(logged_in, name)
    return log
