"""The models whose solves release 7723b1c stored in `stores.zip`.

Their compiled code is part of the stored fingerprints, so never edit a function here. They name
no library, whose version would be part of a fingerprint too.
"""

from pathlib import Path

import skfem
from scipy import stats

import mlsis_dask as md
from mlsis_dask import SolveError


def margin(R, S, factor, n):
    if (R < 0).any():
        raise SolveError(f"a negative resistance, in release {md.__name__}")
    return R - factor * S - n


def correlated():
    inputs = {"R": md.lognormal(300, cov=0.1), "S": md.gumbel(150, std=25), "factor": 1.2, "n": 3}
    return md.Problem(margin, inputs, correlation={("R", "S"): 0.3})


def mean_load(R, load):
    return R - load.mean(axis=1)


def field():
    points = [[[k / count] for k in range(count + 1)] for count in (4, 8)]
    load = md.RandomField(points, mean=90, std=22, length=0.5)
    levels = [md.Level(mean_load, cost=1), md.Level(mean_load, cost=4)]
    return md.Problem(levels, {"R": md.normal(130, cov=0.1), "load": load})


def strength(R, S):
    return R - S


def stiffness(k, S):
    return k - S / 2


def redundancy(R, k):
    return R + k - 7


def system():
    inputs = {"R": md.normal(5, std=1), "S": stats.expon(1, 0.5), "k": stats.uniform(1, 2)}
    return md.Problem(md.series(strength, md.parallel(stiffness, redundancy)), inputs)


def diffusion():
    return md.problems.diffusion_1d(levels=3, threshold=0.52)


def flow_cell():
    return md.problems.flow_cell_2d(levels=2, threshold=0.3)


def program():
    solver = md.models.ExternalProgram(
        ["./solver.sh"],
        templates=["deck.txt"],
        parameters={"cells": 4},
        pattern="load =",
        fails_above="R",
        folder=Path(__file__).parent,
    )
    return md.Problem(solver, {"R": md.normal(5, std=1), "S": md.normal(4, std=1)})


def mean_stiffness(basis, E, S):
    return (E * basis.dx).sum() - S


def finite_elements():
    meshes = [skfem.MeshLine().refined(count) for count in (1, 2)]
    E = md.models.mesh_field(meshes, mean=5, std=1, length=0.5, modes=2)
    return md.models.fem_problem(mean_stiffness, meshes, {"E": E, "S": md.normal(3, std=0.5)})


CRUDE = md.MonteCarlo(200)
RUNS = {
    "correlated": (correlated, [CRUDE, md.SuS(200), md.Auto(0.1)]),
    "field": (field, [CRUDE, md.MLSuS(200)]),
    "system": (system, [CRUDE, md.SuS(200)]),
    "diffusion": (diffusion, [CRUDE, md.MLSuS(200)]),
    "flow_cell": (flow_cell, [CRUDE]),
    "program": (program, [md.MonteCarlo(40)]),
    "finite_elements": (finite_elements, [CRUDE]),
}
"""For each store, its problem and the methods that ran on it in this order, with seed 1."""
