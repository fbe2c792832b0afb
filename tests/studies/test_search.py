"""The search of a design, on curves that are known and runs that are only simulated."""

import math

import numpy as np
import pytest

from mlsis_dask.studies.curve import Z95, Trial, crossings, turn
from mlsis_dask.studies.search import NoRoot, Search


class Simulated:
    """Errors as those of Auto near β = 3.8. Far from it, a run sees no failure or nothing else."""

    def __init__(self, curve, seed=0, rough_curve=None):
        self.curve, self.rough_curve = curve, rough_curve or curve
        self.rng, self.count = np.random.default_rng(seed), 0

    def __call__(self, position, effort):
        self.count += 1
        error, rough = 0.05 if effort == "rough" else 0.012, effort in ("rough", "sharp")
        beta = (self.rough_curve if rough else self.curve)(position)
        if beta > 6:
            return Trial(position, math.inf, -math.inf, math.inf, rough, converged=False)
        if beta < -6:
            return Trial(position, -math.inf, -math.inf, -4.5, rough)
        beta += error * self.rng.standard_normal()
        return Trial(position, beta, beta - Z95 * error, beta + Z95 * error, rough)

    def allow_more(self, blank):
        return False


def searched(runs):
    search = Search(runs)
    centre = search.root(search.centre()).centre
    search.survey(centre)
    search.confirm_turn()
    return search, search.root_so_far(centre)


CURVES = {
    "straight": lambda x: 5 * (x - 0.3),
    "falling": lambda x: 2 * (0.3 - x),
    "steep": lambda x: 300 * (x - 0.3),
    "shallow": lambda x: 0.3 * (x - 0.3),
    "bent": lambda x: 2 * math.log((x + 0.02) / 0.32),
    "kinked": lambda x: min(9 * (x - 0.3), 2 * (x - 0.3)),
    "levelling off": lambda x: 0.2 * (1 - math.exp(-8 * (x - 0.3))),
}


@pytest.mark.parametrize("name", CURVES)
def test_the_interval_holds_the_exact_position(name):
    held = narrow = turns = 0
    for seed in range(100):
        runs = Simulated(CURVES[name], seed)
        search, root = searched(runs)
        low, high = root.interval(0.95)
        assert low <= root.centre.position <= high
        assert runs.count <= 25
        held += low <= 0.3 <= high
        narrow += abs(CURVES[name](high) - CURVES[name](low)) < 0.3
        turns += turn(search.trials) is not None
    # These are 95% of 100 less three standard errors.
    assert held >= 89 and narrow >= 89
    assert turns <= 2


def test_a_mode_that_rough_runs_miss_does_not_move_the_answer():
    search, root = searched(Simulated(lambda x: 4 * (x - 0.6), 0, lambda x: 4 * (x - 0.35)))
    assert root.interval(0.999)[0] <= 0.6 <= root.interval(0.999)[1]
    assert len(crossings(search.trials)) == 1


@pytest.mark.parametrize(("offset", "bound"), [(0.5, 0.0), (-4.0, 1.0)])
def test_a_target_outside_is_judged_by_a_full_run_at_the_nearer_bound(offset, bound):
    with pytest.raises(NoRoot) as end:
        searched(Simulated(lambda x: 3 * x + offset))
    (trial,) = end.value.trials
    assert (end.value.cause, trial.position, trial.rough) == ("outside", bound, False)


def test_a_jump_is_closed_in_on():
    with pytest.raises(NoRoot) as end:
        searched(Simulated(lambda x: math.copysign(1, x - 0.3)))
    below, above = end.value.trials
    assert end.value.cause == "jump"
    assert 0.299 < below.position < 0.3 <= above.position < 0.301


@pytest.mark.parametrize(
    "curve", [lambda x: 1 - 20 * (x - 0.5) ** 2, lambda x: 0.4 - 60 * (x - 0.62) ** 2]
)
def test_both_crossings_of_a_hump_are_found(curve):
    search, root = searched(Simulated(curve))
    assert abs(curve(root.centre.position)) < 0.06
    assert len(crossings(search.trials)) == 2


def test_the_interval_covers_a_flat_stretch_at_the_target():
    _, root = searched(Simulated(lambda x: min(5 * (x - 0.3), 0.0)))
    low, high = root.interval(0.95)
    assert low <= 0.3 and high == 1
