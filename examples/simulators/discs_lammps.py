"""Lennard-Jones discs in LAMMPS. Four A should form a diamond, with three B in its notches."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import distopt

BOX = 7.0
DT = 0.02
TYPES = 1, 1, 1, 1, 2, 2, 2
SETUP = """clear
units lj
dimension 2
region box block 0 {box} 0 {box} -0.5 0.5
create_box 2 box
mass * 1
pair_style lj/cut 2.5
pair_coeff 1 1 1.0 1
pair_coeff 1 2 0.4 1
pair_coeff 2 2 0.1 1
neighbor 0.8 nsq
neigh_modify delay 0 every 1
timestep {dt}
fix move all nve
fix bath all langevin v_kT 0 1 {seed}  # with a variable, the final temperature is ignored
fix plane all enforce2d
dump frames all custom {steps} frames.dump x y z vx vy vz
dump_modify frames append yes sort id format float %.17g"""
# Open MPI would otherwise start a daemon and probe the network at every call.
SERIAL = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}


class Discs(distopt.System):
    """A replica has shape (7, 6): each disc's x, y, z and velocity."""

    parameters = ("kT",)
    frame_time = DT  # a frame must be a whole number of steps
    batch_size = 32  # these share one start of LAMMPS

    def check(self, lower, upper):
        if not shutil.which("lmp"):
            raise distopt.InputError("This system needs LAMMPS's program `lmp` on the PATH.")

    def initial(self, count, rng):
        """A gas at rest: seven random sites of a square grid."""
        grid = (np.indices((4, 4)).reshape(2, -1).T + 0.5) * BOX / 4
        replicas = np.zeros((count, 7, 6))
        replicas[:, :, :2] = [rng.choice(grid, 7, replace=False) for _ in range(count)]
        return replicas

    def advance(self, replicas, segment):
        seeds = segment.stream.generator().integers(1, 900_000_000, len(replicas))
        scripts = [script(row, segment, seed) for row, seed in zip(replicas, seeds, strict=True)]
        runs = run_lammps("".join(scripts)).reshape(len(replicas), -1, 7, 6)
        yield from runs.swapaxes(0, 1)[1:]  # each replica's dump begins with its start

    def label(self, replicas):
        """Whether the cluster is complete, with five A–A and six A–B contacts."""
        touching = np.triu(closeness(replicas) > 1 / 1.4)
        contacts = ((pairs[:4, :4].sum(), pairs[:4, 4:].sum()) for pairs in touching)
        return ["heptamer" if each == (5, 6) else "other" for each in contacts]

    def features(self, replicas):
        """The closeness of each type of pair, sorted so that no disc's number matters."""
        pairs, a, b = closeness(replicas), slice(4), slice(4, 7)
        blocks = (pairs[:, rows, columns] for rows in (a, b) for columns in (a, b))
        ordered = (np.sort(np.sort(block, axis=2), axis=1) for block in blocks)
        return np.hstack([block.reshape(len(replicas), -1) for block in ordered])


def closeness(replicas):
    """The inverse distances between the discs, with shape (replicas, 7, 7) and a diagonal of 0."""
    gaps = replicas[:, :, None, :2] - replicas[:, None, :, :2]
    gaps -= BOX * np.round(gaps / BOX)
    return 1 / (np.linalg.norm(gaps, axis=3) + np.diag([np.inf] * 7))


def script(replica, segment, seed):
    """The LAMMPS input that runs one replica through a segment."""
    steps = round(segment.frame_time / DT)
    lines = [SETUP.format(box=BOX, dt=DT, seed=seed, steps=steps)]
    for disc, (x, y, _, vx, vy, _) in enumerate(replica):
        lines.append(f"create_atoms {TYPES[disc]} single {x} {y} 0 remap yes")
        lines.append(f"set atom {disc + 1} vx {vx} vy {vy}")
    for (kT,) in segment.schedule:
        # Without `pre no`, each run would draw its first random force anew, which cools a little.
        lines += [f"variable kT equal {kT}", f"run {steps} pre no post no"]
    return "\n".join(lines) + "\n"


def run_lammps(text):
    """Runs an input in a temporary folder. Gives a row for each disc of each dumped frame."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input").write_text(text)
        command = ["lmp", "-in", "input", "-log", "none"]
        process = subprocess.run(
            command, cwd=folder, env=SERIAL | os.environ, capture_output=True, text=True
        )
        if process.returncode:
            message = process.stdout[-500:] + process.stderr
            if "Lost atoms" in message or "Non-numeric" in message:
                raise distopt.BlowUpError(message)
            raise RuntimeError(message)
        lines = Path(folder, "frames.dump").read_text().splitlines()
    return np.loadtxt([line for line in lines if len(line.split()) == 6 and "ITEM" not in line])
