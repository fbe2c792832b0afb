"""A cantilever solved by CalculiX on three meshes. It fails if it sags too far or if it yields.

Each run of `ccx`, which must be on the PATH, gives the values for both limits. Run it with

    mlsis run examples/calculix/model.py:problem

study.toml, beside this file, states the same problem without Python.
"""

from pathlib import Path

import mlsis_dask as md


def level(elements):
    return md.models.ExternalProgram(
        ["ccx", "-i", "beam"],
        folder=Path(__file__).parent,
        templates=["beam.inp"],
        files={"mesh.inp": f"mesh-{elements}.inp"},
        outputs={
            # The columns are the tip's node, and its displacement in x, y and z.
            "deflection": {"file": "beam.dat", "pattern": r"^ +\d+ +\S+ +(\S+)"},
            # Each node has a line with six stresses of 12 characters. The first is the axial one.
            "stress": {"file": "beam.frd", "pattern": r"^ -1.{10}(.{12}).{60}$", "all": True},
        },
        # ccx ends with exit code 0 after a card that it cannot read, and only prints a warning. Of
        # missing supports it says nothing at all, but its results then reach a million mm or N/mm².
        errors=r"\*WARNING|\*ERROR|\dE\+(0[6-9]|[1-9]\d)",
        timeout=60,
    )


inputs = {
    "modulus": md.lognormal(210_000, cov=0.05),  # N/mm²
    "depth": md.lognormal(100, cov=0.02),  # mm
    "load": md.lognormal(5000, cov=0.2),  # N
    "strength": md.lognormal(270, cov=0.07),  # N/mm². Only a limit reads it.
}
limits = {
    "sag": md.above("deflection", 35),  # mm
    "yield": md.above("stress", "strength", magnitude=True),
}
# With the elements' lengths as sizes, a result also gives the mesh error.
levels = [md.Level(level(elements), size=2000 / elements) for elements in (4, 8, 16)]
problem = md.Problem(levels, inputs, limits=limits, name="CalculiX cantilever")

if __name__ == "__main__":
    print(md.estimate(problem, md.Auto(cov=0.1), seed=1))
