"""The table of solves, through a method that only fills it and looks at it."""

import dataclasses
import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mlsis_dask as md
from mlsis_dask.estimators.interface import Estimate, Method
from mlsis_dask.estimators.solves import Solves


@dataclasses.dataclass(frozen=True)
class Using(Method):
    learns_from_earlier_rows = True
    question: int
    use: object = dataclasses.field(repr=False)

    def run(self, model, rng, report):
        self.use(Solves.with_stored(model), rng)
        return Estimate(0.5, math.inf, model.finest)


def settlement(E, load):
    return {"w": load.mean(axis=1) / E.mean(axis=1)}


def two_fields(limit):
    """The first field gains modes on the finer level, so the coarse inputs are no prefix."""
    options = {"box": (0, 1), "cells": [8, 16], "length": 0.5, "mean": 10.0, "std": 1.0}
    inputs = {
        "E": md.RandomField(modes=[3, 6], **options),
        "load": md.RandomField(modes=2, **options),
    }
    levels = [md.Level(settlement, cost=cost) for cost in (1, 8)]
    return md.Problem(levels, inputs, limits={"w": md.above("w", limit)})


def test_stored_rows_of_two_levels_are_paired_where_a_field_gains_modes(tmp_path):
    pairs = []

    def fill(solves, rng):
        ids = solves.add(rng.standard_normal((12, 8)))
        solves.solve([(0, ids[:9]), (1, ids[4:])])
        pairs.append(np.sort([solves.g(level, ids[4:9]) for level in (0, 1)]))

    def look(solves, rng):
        both = np.intersect1d(solves.ids(0), solves.ids(1))
        assert (solves.earlier, len(both)) == (12, 5)
        pairs.append(np.sort([solves.g(level, both) for level in (0, 1)]))

    md.estimate(two_fields(1.5), Using(1, fill), seed=0, store=tmp_path)
    md.estimate(two_fields(1.4), Using(2, look), seed=0, store=tmp_path)
    assert_allclose(pairs[1], pairs[0] - 0.1)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.tuples(*[st.sampled_from([-0.0, 0.0, 1.0, 2.0])] * 2), min_size=1)))
def test_each_point_is_solved_once_and_keeps_its_value(waves):
    def use(solves, _):
        for wave in waves:
            ids = solves.add(np.array(wave))
            solves.solve([(0, ids)])
            assert_array_equal(solves.g(0, ids), [a + 10 * b for a, b in wave])

    result = md.estimate(md.Problem(lambda u: u[:, 0] + 10 * u[:, 1], 2), Using(0, use), seed=0)
    assert result.cost == len({point for wave in waves for point in wave})
