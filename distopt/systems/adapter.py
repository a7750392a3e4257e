"""Makes a system of a user's own HOOMD-blue script."""

import copy
import inspect
from abc import abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distopt.arrays import Floats, whole_steps
from distopt.errors import InputError, SimulationError
from distopt.markov.trajectories import Observed
from distopt.systems.base import Replicas, Segment, Stream, System, stack_replicas
from distopt.systems.beginnings import begin
from distopt.systems.blowups import each_on_its_own
from distopt.systems.descriptors import descriptions, structure_features
from distopt.systems.hoomd import (
    STEPS_PER_SEGMENT,
    check_steps,
    gsd_frames,
    named_frame,
    new_simulation,
    require_gpu,
    require_hoomd,
    run_steps,
    shape_arrays,
)
from distopt.systems.selections import keep_selections
from distopt.systems.snapshots import FROM_A_FILE, Layout
from distopt.systems.timing import Rhythm, check_operations

_DRIFT_STEPS = 20
_DRIFT_LOOKS = 25
_MOST_DRIFT = 0.2  # of the kinetic energy


class HoomdSystem(System):
    """The base class for a system that is simulated by a user's own HOOMD-blue code.

    A subclass sets `parameters` and writes `start`, `build`, `apply` and `state`. A bond rule in
    the config takes the place of `state`.

    Each replica is a simulation of its own, which is built anew for every segment. `build` and
    `apply` work on a copy of the system, so they may keep HOOMD's objects in its attributes. Time
    is HOOMD's own, steps times `dt`; under Monte Carlo it is the number of steps.
    """

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Any:
        """A `hoomd.Snapshot` or `gsd.hoomd.Frame` at the start of assembly.

        Like `System.initial`, it may have the further arguments `values` and `concentration`.
        """

    @abstractmethod
    def build(self, simulation: Any) -> None:
        """Sets up the integrator of a `hoomd.Simulation` that has its state already."""

    @abstractmethod
    def apply(self, simulation: Any, values: dict[str, float]) -> None:
        """Sets the parameters in the simulation, before the first step and whenever one changes."""

    def state(self, frame: Any) -> Any:
        """The label of a `gsd.hoomd.Frame`: a name, an integer, a tuple of integers, or None.

        For a box in which many clusters assemble, it is a `Clusters`.
        """
        assert self._bond_rule
        return self._bond_rule(frame)

    def initial(
        self,
        count: int,
        rng: np.random.Generator,
        values: Mapping[str, float] | None = None,
        concentration: float = 1.0,
    ) -> Replicas:
        offered = {"values": values or self._usual_values, "concentration": concentration}
        starts = (begin(self.start, rng, **offered) for _ in range(count))
        return stack_replicas(self._first_row(start, rng) for start in starts)

    def advance(self, replicas: Replicas, segment: Segment) -> Iterator[Replicas]:
        """Yields the replicas after each frame of the segment.

        They are simulated one after another, since a script may keep HOOMD's objects where all
        copies of the system see them.
        """
        runs = [self._run(row, segment, i, len(replicas)) for i, row in enumerate(replicas)]
        *earlier, last = each_on_its_own(runs, replicas, len(segment.schedule))
        return map(stack_replicas, zip(*map(list, earlier), last, strict=True))

    def refresh(self, replicas: Replicas, segment: Segment) -> Replicas:
        """Prepares saved or loaded replicas for a new trajectory, so that copies of one diverge.

        HOOMD's seed does that only for methods with noise. Under other methods, they get new
        velocities.
        """
        layout = self._layout
        rng = segment.stream.generator()
        rows = []
        for row in replicas:
            if layout.steps(row) == FROM_A_FILE:
                row = self._first_row(layout.snapshot(row), rng)
            rows.append(row if self._dynamics.has_noise else layout.with_new_velocities(row, rng))
        return stack_replicas(rows)

    def label(self, replicas: Replicas) -> Sequence[Observed]:
        return [self.state(self.frame(row)) for row in replicas]

    def features(self, replicas: Replicas) -> Floats | None:
        rows = [self.frame_features(self.frame(row)) for row in replicas]
        return None if rows[0] is None else np.array(rows)

    def frame_features(self, frame: Any) -> Floats | None:
        """Real numbers that describe a `gsd.hoomd.Frame`, from which distopt learns states.

        By default, they say how near each particle's neighbours are. Under a bond rule, they
        describe the largest cluster.
        """
        return structure_features(frame, self._bond_rule)

    def feature_names(self) -> Sequence[str]:
        own = type(self)
        is_default = (own.features, own.frame_features) == (
            HoomdSystem.features,
            HoomdSystem.frame_features,
        )
        return [*descriptions([*self._layout.types])] if is_default else ()

    def frame(self, replica: Replicas) -> Any:
        return self._layout.frame(replica)

    def load(self, source: str) -> Replicas | None:
        if not (named := named_frame(source)):
            return None
        return self._first_row(named[0], np.random.default_rng(0), FROM_A_FILE)[None]

    def read(self, path: Path) -> Iterator[Observed]:
        for number, frame in enumerate(gsd_frames(path)):
            if not number:
                self._check_belongs(frame, path)
            yield self.state(frame)

    def check(self, lower: Floats, upper: Floats) -> None:
        self.label(self.initial(1, np.random.default_rng(0)))

    def check_gpu(self) -> None:
        require_gpu()

    def diagnose(self, replica: Replicas, segment: Segment) -> str | None:
        """Reports hard particles that overlap at the start, or an unstable time step, or None.

        A thermostat hides a step that is too long, so the step is tested without one.
        """
        if overlaps := self._overlaps(segment):
            return (
                f"start() gives particles that overlap ({overlaps:,} pairs), and HOOMD's Monte "
                "Carlo would run on with them. Place them apart, or compress a dilute start there."
            )
        coarse, fine = (self._drift(replica, segment, finer) for finer in (1, 4))
        if coarse > max(_MOST_DRIFT, 4 * fine) or coarse == np.inf:
            size = "without bound" if coarse == np.inf else f"by {coarse:.0%} of the kinetic energy"
            return (
                f"The time step is unstable: with no thermostat, the energy drifts {size} in "
                f"{_DRIFT_STEPS * _DRIFT_LOOKS} steps. Shorten dt."
            )
        return None

    def describe(self) -> str:
        return f"{type(self).__name__} on HOOMD-blue"

    def _start_arguments(self) -> Collection[str]:
        return inspect.signature(self.start).parameters

    def _finest_step(self) -> float:
        return self._dynamics.time_step

    @property
    def _layout(self) -> Layout:
        return self._dynamics.layout

    @cached_property
    def _dynamics(self) -> "_Dynamics":
        rng = np.random.default_rng(0)
        start = begin(self.start, rng, values=self._usual_values, concentration=1.0)
        simulation = self._built(start, rng)
        integrator = simulation.operations.integrator
        layout = Layout.of(simulation.state.get_snapshot())
        return _Dynamics(layout, getattr(integrator, "dt", 1), _has_noise(integrator))

    def _first_row(self, start: Any, rng: np.random.Generator, steps: int = 0) -> Floats:
        simulation = self._built(start, rng)  # its state holds only a weak reference to it
        return self._layout.pack(simulation.state.get_snapshot(), steps)

    def _built(self, start: Any, rng: np.random.Generator) -> Any:
        """A simulation of `start` after the user's `build`, which may draw velocities, say."""
        if not hasattr(start, "particles"):
            raise InputError(
                f"start() gave a {type(start).__name__}, not a hoomd.Snapshot or gsd.hoomd.Frame."
            )
        if getattr(getattr(start, "mpcd", None), "N", 0):
            raise InputError(
                "start() gives an MPCD solvent, which distopt does not carry from one segment to "
                "the next. Use Langevin or Brownian dynamics, or subclass distopt.System and keep "
                "the solvent in a replica."
            )
        if hasattr(start, "validate"):
            shape_arrays(start)
        segment = Segment(np.zeros((0, 0)), 0, Stream(int(rng.integers(2**62)), "start"))
        simulation = new_simulation(start, segment, 0)
        self._build(simulation)
        check_operations(simulation)
        return simulation

    def _check_belongs(self, frame: Any, path: Path) -> None:
        """Raises InputError unless a frame of a file has this system's particles.

        A file may lack whole types of particles, which a writer's filter has left out.
        """
        in_system, in_file = map(
            _composition, (self.frame(self.initial(1, np.random.default_rng(0))[0]), frame)
        )
        fits = self._layout.count == frame.particles.N or in_file.items() <= in_system.items()
        if not (fits and in_file.keys() <= set(self._layout.types)):
            file_text, system_text = (
                ", ".join(f"{n:,} {name}" for name, n in c.items()) for c in (in_file, in_system)
            )
            raise InputError(
                f"{path} has the particles {file_text}, but {type(self).__name__} has "
                f"{system_text}. Name the config of the system that wrote it."
            )

    def _overlaps(self, segment: Segment) -> int:
        """How many pairs of hard particles overlap in a start. It is 0 except in Monte Carlo."""
        system, simulation = self._restore(
            self.initial(1, segment.stream.generator(1))[0], segment, 0
        )
        if not isinstance(
            simulation.operations.integrator, require_hoomd().hpmc.integrate.HPMCIntegrator
        ):
            return 0
        system.apply(
            simulation, dict(zip(self.parameters, segment.schedule[0].tolist(), strict=True))
        )
        run_steps(simulation, 0)
        return int(simulation.operations.integrator.overlaps)

    def _build(self, simulation: Any) -> "HoomdSystem":
        system = copy.copy(self)
        step = simulation.timestep
        seed = simulation.seed
        system.build(simulation)
        if simulation.operations.integrator is None:
            raise InputError("build() must set simulation.operations.integrator.")
        if simulation.seed != seed:
            raise InputError("build() sets simulation.seed. Leave that to distopt.")
        if simulation.timestep != step:
            raise InputError(
                "build() runs the simulation, but is called for every segment. Equilibrate in "
                "start() instead."
            )
        return system

    def _restore(self, row: Floats, segment: Segment, skip: int) -> tuple["HoomdSystem", Any]:
        snapshot = self._layout.snapshot(row)
        simulation = new_simulation(snapshot, segment, 0, skip)
        system = self._build(simulation)
        simulation.state.set_snapshot(snapshot)  # undoes what `build` does to a new state
        return system, simulation

    def _run(self, row: Floats, segment: Segment, number: int, count: int) -> Iterator[Floats]:
        system, simulation = self._restore(row, segment, number * (STEPS_PER_SEGMENT // count))
        rhythm = Rhythm(simulation, max(0, self._layout.steps(row)))
        selections = keep_selections(simulation, self._layout.selections(row))
        applied = None
        steps = 0
        total = 0
        for n, values in enumerate(segment.schedule.tolist(), 1):
            if values != applied:
                system.apply(simulation, dict(zip(self.parameters, values, strict=True)))
                applied = values
                dt = getattr(simulation.operations.integrator, "dt", 1)
                steps = whole_steps(
                    segment.frame_time, dt, "sampling.frame_time", "the integrator's dt"
                )
                check_operations(simulation, steps)
                rhythm.keep()
            check_steps(count * (total + steps * (len(segment.schedule) + 1 - n)))
            total += steps
            run_steps(simulation, steps)
            yield self._layout.pack(simulation.state.get_snapshot(), rhythm.elapsed, selections)

    def _drift(self, row: Floats, segment: Segment, finer: int) -> float:
        """The energy drift of a replica without a thermostat, at the time step over `finer`.

        It is the range of the total energy over the typical kinetic energy, and 0 where there is no
        inertia.
        """
        md = require_hoomd().md
        system, simulation = self._restore(row, segment, 0)
        system.apply(
            simulation, dict(zip(self.parameters, segment.schedule[0].tolist(), strict=True))
        )
        integrator = simulation.operations.integrator
        inertial = ("Langevin", "ConstantVolume")
        methods = getattr(integrator, "methods", ())
        if not methods or any(type(method).__name__ not in inertial for method in methods):
            return 0.0
        integrator.methods = [md.methods.ConstantVolume(method.filter) for method in methods]
        integrator.dt /= finer
        simulation.operations.updaters.clear()
        thermo = md.compute.ThermodynamicQuantities(require_hoomd().filter.All())
        simulation.operations.computes.append(thermo)
        energies = []
        try:
            for steps in (finer, *[_DRIFT_STEPS * finer] * _DRIFT_LOOKS):
                run_steps(simulation, steps)
                energies.append((thermo.kinetic_energy, thermo.potential_energy))
        except SimulationError:
            return np.inf
        kinetic, potential = np.array(energies).T
        drift = np.ptp(kinetic + potential) / max(np.median(kinetic[: len(kinetic) // 4]), 1e-300)
        return float(drift) if np.isfinite(drift) else np.inf


class _Dynamics(NamedTuple):
    """What all of a system's simulations share, as read from a first one."""

    layout: Layout
    time_step: float
    has_noise: bool


def _has_noise(integrator: Any) -> bool:
    """Whether a HOOMD integrator is stochastic.

    It is not at constant energy, or under a Nosé–Hoover or Berendsen thermostat.
    """
    md = require_hoomd().md
    if not isinstance(integrator, md.Integrator):
        return True
    inertial = md.methods.ConstantVolume | md.methods.ConstantPressure | md.methods.rattle.NVE
    baths = (getattr(method, "thermostat", None) for method in integrator.methods)
    return (
        not all(isinstance(method, inertial) for method in integrator.methods)
        or any(isinstance(bath, md.methods.thermostats.Bussi) for bath in baths)
        or any(isinstance(force, md.pair.DPD | md.pair.DPDLJ) for force in integrator.forces)
    )


def _composition(frame: Any) -> dict[str, int]:
    """How many particles a frame has of each type."""
    return Counter(np.array(frame.particles.types)[frame.particles.typeid].tolist())
