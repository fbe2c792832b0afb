"""The models whose solves are in `stores.zip`, in store format 2.

They have a version, or are built in, so their fingerprints are the same in every Python.
"""

import numpy as np

import mlsis_dask as md


def _frame(load, E, n, soil):
    stress = np.outer(load, np.arange(1, n[0] + 1)) + soil[:, :1]
    return {"drift": np.where(load > 1.4, np.nan, load / E), "stress": stress}


def frame(sway=1.3):
    inputs = {"load": md.normal(1, std=0.2), "E": md.lognormal(1, cov=0.1), "n": 2}
    inputs["soil"] = md.RandomField(box=(0, 1), cells=4, std=0.1, length=0.5, modes=2)
    inputs["fy"] = md.lognormal(3, cov=0.1)
    limits = {"sway": md.above("drift", sway), "yield": md.above("stress", "fy")}
    return md.Problem(md.Level(_frame, version="1"), inputs, limits=limits)


def system():
    parts = md.Level(lambda R, S: R - S, version="1"), md.Level(lambda S: 4 - S, version="1")
    return md.Problem(md.series(*parts), {"R": md.normal(5, std=1), "S": md.normal(3, std=1)})


def diffusion(threshold=0.52):
    return md.problems.diffusion_1d(levels=2, threshold=threshold)


PROBLEMS = {"frame": frame, "system": system, "diffusion": diffusion}


def run(problem, store):
    return md.estimate(problem, md.MonteCarlo(100), seed=1, store=store, on_failure="fail")
