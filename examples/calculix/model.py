"""A cantilever solved by CalculiX on two meshes. It needs `ccx` on the PATH. Run it with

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
        output="beam.dat",
        pattern=r"^ +\d+ +\S+ +(\S+)",  # The columns are node, x, y and z.
        fails_above=30,  # mm
        timeout=60,
    )


inputs = {
    "modulus": md.lognormal(210_000, cov=0.05),  # N/mm²
    "depth": md.lognormal(100, cov=0.02),  # mm
    "load": md.lognormal(5000, cov=0.2),  # N
}
problem = md.Problem([level(4), level(16)], inputs, name="CalculiX cantilever")

if __name__ == "__main__":
    print(md.estimate(problem, md.Auto(cov=0.1), seed=1))
