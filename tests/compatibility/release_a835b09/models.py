"""The models whose solves release a835b09 stored in `stores.zip`.

Their compiled code is part of the stored fingerprints, so never edit a solver here. They name no
library, whose version would be part of a fingerprint too.
"""

from pathlib import Path

import skfem

import mlsis_dask as md
from mlsis_dask import SolveError, gamma, gumbel, lognormal, normal, uniform, weibull


def margin(R, S, n):
    """What is left of the resistance under the load."""
    return R - S**2 / 4 - n


def plain(strength=8.0):
    inputs = {"R": md.lognormal(strength, cov=0.1), "S": md.gumbel(3, std=0.6), "n": 1}
    return md.Problem(margin, inputs, correlation={("R", "S"): 0.2})


def labelled(strength=8.0):
    inputs = {"R": md.normal(strength, std=0.8), "S": md.normal(3, std=0.8), "n": 1}
    return md.Problem(md.Level(margin, version="1"), inputs)


def frame(load, E, soil):
    return {"drift": load / E, "stress": load[:, None] * [1, 2] + soil[:, :2]}


def limits():
    inputs = {"load": md.normal(1, std=0.2), "E": md.lognormal(1, cov=0.1)}
    inputs["soil"] = md.RandomField(box=(0, 1), cells=4, std=0.1, length=0.5, modes=2)
    inputs["fy"] = md.lognormal(3, cov=0.1)
    bounds = {"sway": md.above("drift", 1.4), "yield": md.above("stress", "fy")}
    return md.Problem(frame, inputs, limits=bounds)


def mean_load(R, load):
    return R - (load**2).mean(axis=1)


def field():
    load = md.RandomField(box=(0, 1), cells=[4, 8], mean=2, std=0.5, length=0.5, modes=3)
    levels = [md.Level(mean_load, cost=1), md.Level(mean_load, cost=4)]
    return md.Problem(levels, {"R": md.normal(8, cov=0.1), "load": load})


def collapsing(R, S):
    if S > 4.5:
        raise SolveError("no equilibrium")
    return R - S


def failed_solves():
    inputs = {"R": md.normal(5, std=1), "S": md.normal(3, std=1)}
    return md.Problem(md.Level(collapsing, vectorized=False), inputs)


def by_package(x):
    return md.lognormal(3, cov=0.1).ppf(0.05) - x[:, 0] - x[:, 1] / 2


def by_name(x):
    laws = [law(1, cov=0.1) for law in (normal, lognormal, gumbel, weibull, gamma, uniform)]
    return sum(law.median() for law in laws) / 3 - x[:, 0]


def laws_in_code():
    return md.Problem([md.Level(by_name, cost=1), md.Level(by_package, cost=4)], 2)


def system():
    inputs = {"R": md.normal(7, std=1), "S": md.normal(3, std=1), "n": 1}
    return md.Problem(md.series(margin, md.Level(lambda S: 5 - S, version="1")), inputs)


def mean_stiffness(basis, E, S):
    return (E * basis.dx).sum() - S


def finite_elements():
    meshes = [skfem.MeshLine().refined(count) for count in (1, 2)]
    E = md.models.mesh_field(meshes, mean=5, std=1, length=0.5, modes=2)
    return md.models.fem_problem(mean_stiffness, meshes, {"E": E, "S": md.normal(4, std=0.5)})


def diffusion():
    return md.problems.diffusion_1d(levels=2, threshold=0.52)


def _program(parameters, version=None, unit=1.0):
    """With `unit` as 1e-5, the release wrote most numbers with more than 20 characters."""
    solver = md.models.ExternalProgram(
        ["./solver.sh", "{{factor}}" if parameters else "1"],
        templates=["deck.txt"],
        parameters=parameters,
        pattern="stress =",
        fails_above="R",
        folder=Path(__file__).parent,
    )
    inputs = {"R": md.normal(5 * unit, std=unit), "S": md.normal(4 * unit, std=unit)}
    return md.Problem(md.Level(solver, version=version), inputs)


def program():
    return _program({"factor": 1})


def long_numbers():
    return _program({"factor": 1}, unit=1e-5)


def labelled_program():
    return _program(None, version="1")


def labelled_with_parameters(factor):
    return _program({"factor": factor}, version="1")


CRUDE, FEW = md.MonteCarlo(100), md.MonteCarlo(20)
RUNS = {
    "plain": (plain, [CRUDE, md.FORM(), md.SORM(), md.SuS(100), md.SIS(100)]),
    "labelled": (labelled, [CRUDE, md.FORM()]),
    "limits": (limits, [CRUDE, md.FORM(), md.SuS(100)]),
    "field": (field, [CRUDE, md.MLSIS(100), md.MLSuS(100)]),
    "failed_solves": (failed_solves, [CRUDE]),
    "laws_in_code": (laws_in_code, [CRUDE, md.MLSuS(100)]),
    "system": (system, [CRUDE, md.SuS(100)]),
    "finite_elements": (finite_elements, [FEW]),
    "diffusion": (diffusion, [CRUDE]),
    "program": (program, [FEW]),
    "long_numbers": (long_numbers, [FEW]),
    "labelled_program": (labelled_program, [FEW]),
    "auto": (labelled, [md.Auto()]),
    "auto_field": (field, [md.Auto()]),
}
"""For each store, its problem and the methods that ran on it in this order."""


def run(name, method, store, seed=1):
    return md.estimate(RUNS[name][0](), method, seed=seed, store=store, on_failure="fail")


def sweep(store):
    return md.sweep(plain, [6, 7, 8], md.FORM(), seed=1, store=store)


def design(store):
    return md.design(plain, (6, 12), beta=3, method=md.FORM(), seed=1, store=store)


def mixed(store):
    """Such a table may mix the values of `parameters`, so it is read but never served."""
    return md.sweep(labelled_with_parameters, [1, 2], FEW, seed=1, store=store)


STUDIES = {"sweep": sweep, "design": design, "mixed": mixed}
