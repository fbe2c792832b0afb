"""The model of the example study: a cantilever under its line load."""

import numpy as np


def margin(E: np.ndarray, q: np.ndarray, length: np.ndarray, cells: int) -> np.ndarray:
    """What is left of the allowed deflection, in metres. Failure is a margin <= 0.

    Each input comes as an array with one entry per sample; `cells` is the level's parameter.
    """
    second_moment = 8e-5
    # The midpoint rule on moment times lever arm, along the beam from its tip.
    x = (np.arange(cells) + 0.5) / cells
    deflection = q * length**4 / (E * second_moment) * np.mean(x**3 / 2)
    return length / 150 - deflection
