import numpy as np

import mlsis_dask as md


def problem_of(inputs, **options):
    return md.Problem(lambda **values: sum(values.values()), inputs, **options)


def values_at(law, u):
    return problem_of({"x": law}).physical(np.reshape(u, (-1, 1)))["x"]


def sample(problem, count=40_000):
    return problem.physical(np.random.default_rng(0).standard_normal((count, problem.dim)))
