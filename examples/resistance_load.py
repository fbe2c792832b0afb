"""A member whose resistance and load are neither normal nor independent.

Run it with `mlsis run examples/resistance_load.py:problem`.
"""

import mlsis_dask as md


def margin(resistance, load, self_weight):
    return resistance - self_weight - load


problem = md.Problem(
    margin,
    {
        "resistance": md.lognormal(420, cov=0.1),  # kN
        "load": md.gumbel(150, std=30),
        "self_weight": 40,
    },
    correlation={("resistance", "load"): 0.3},
    name="resistance and load",
)

if __name__ == "__main__":
    print(md.estimate(problem, seed=1))
