"""How many points go into a batch."""

import numpy as np

from mlsis_dask.definition.outputs import Solved
from mlsis_dask.execution.solving import BatchSizer


def batch_sizes(seconds, vectorized=True):
    sizer, sizes = BatchSizer(vectorized), []
    for _ in range(14):
        sizes.append(sizer.size(1000))
        sizer.record(Solved(np.zeros(sizes[-1]), {}, seconds(sizes[-1])))
    return sizes


def test_batches_follow_the_measured_time():
    assert batch_sizes(lambda n: 1e-6 * n)[1] == 1000
    assert batch_sizes(lambda n: n / 64)[-1] in (63, 64)
    assert set(batch_sizes(lambda n: 600 * n, vectorized=False)) == {1}
    assert batch_sizes(lambda n: 600 * n) == [1, 2] + [1] * 12
    assert batch_sizes(lambda n: 5 + 1e-4 * n)[-1] == 1000


def test_a_wave_is_spread_as_far_as_its_work_pays_for_the_futures():
    def first_round(seconds, slots):
        sizer = BatchSizer(vectorized=False)
        sizer.record(Solved(np.zeros(1), {}, seconds))
        return sizer.round(1000, slots)

    assert first_round(1e-6, 64) == (1, 1000)
    assert first_round(1e-4, 2) == (2, 500)
    assert first_round(0.1, 1000) == (200, 5)
    assert first_round(600, 1000) == (1000, 1)
    assert first_round(600, 2) == (2, 1)


def test_the_rounds_of_a_wave_have_batches_of_one_size():
    sizer = BatchSizer(vectorized=False)
    sizer.record(Solved(np.zeros(1), {}, 0.01))
    assert sizer.round(220, 2) == (2, 55)


def test_solves_that_fail_at_once_do_not_make_batches_large():
    sizer = BatchSizer(vectorized=False)
    for _ in range(10):
        sizer.record(Solved(np.full(1, np.nan), {0: "no mesh"}, 1e-6))
    assert sizer.size(1000) == 1
    for _ in range(20):
        sizer.record(Solved(np.full(1, np.nan), {0: "no mesh"}, 1e-6))
    assert sizer.size(1000) == 1000
