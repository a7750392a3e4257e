"""Carries the GPU kernel parameters that HOOMD has tuned from one simulation to the next.

Tuning takes tens of thousands of steps, and every segment is a new simulation.
"""

from typing import Any
from weakref import WeakSet

# For this process, by the number of particles and each operation's place and kind.
_tuned: dict[tuple[int, int, type], dict[str, Any]] = {}
_begun: WeakSet[Any] = WeakSet()


def resume(simulation: Any) -> None:
    """Before a simulation's first step, sets the GPU kernel parameters that earlier ones tuned."""
    if simulation not in _begun:
        _begun.add(simulation)
        simulation.run(0)  # attaches the operations
        for key, operation in _operations(simulation).items():
            tuned = _tuned.get(key, {})
            if tuned.keys() == operation.kernel_parameters.keys() and tuned:
                operation.kernel_parameters = tuned


def remember(simulation: Any) -> None:
    """Saves the GPU kernel parameters of the operations that have finished tuning."""
    for key, operation in _operations(simulation).items():
        if key not in _tuned and operation.is_tuning_complete:
            _tuned[key] = dict(operation.kernel_parameters)


def _operations(simulation: Any) -> dict[tuple[int, int, type], Any]:
    integrator = simulation.operations.integrator
    count = simulation.state.N_particles
    forces = [*getattr(integrator, "forces", ())]
    lists = [force.nlist for force in forces if hasattr(force, "nlist")]
    rigid = getattr(integrator, "rigid", None)
    constraints = [*getattr(integrator, "constraints", ())]
    if rigid is not None:
        constraints.append(rigid)
    methods = getattr(integrator, "methods", ())
    updaters = simulation.operations.updaters
    operations = [integrator, *methods, *forces, *lists, *constraints, *updaters]
    return {
        (count, place, type(operation)): operation for place, operation in enumerate(operations)
    }
