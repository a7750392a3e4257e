"""Chooses the depth of the A–B well together with the cooling protocol. Usage: design.py FOLDER

Run it beside the files that `distopt init heptamer` writes.
"""

import sys

from heptamer import Heptamer

import distopt


class Designed(Heptamer):
    parameters = ("kT", "depth")

    def apply(self, simulation, values):
        super().apply(simulation, values)
        (attraction,) = simulation.operations.integrator.forces
        attraction.params["A", "B"] = {"epsilon": values["depth"], "sigma": 1}


if __name__ == "__main__":
    run = sys.argv[1]
    design = {"system": Designed(), "parameters.depth": {"bounds": [0.1, 1.3], "constant": True}}
    result = distopt.run("heptamer.toml", run, overrides=design | {"budget.trajectories": 2000})
    print(f"At a depth of {result.design['depth'].value:.2f}: {result.verified}")

    middle = {"system": Designed(), "parameters.depth.hold": {"value": 0.7}}
    protocol = distopt.optimize(run, overrides=middle).protocol
    print(f"At a depth of 0.7: {distopt.verify(run, protocol, overrides=middle)}")
