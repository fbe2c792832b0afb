"""Ordinary engineering jobs whose limit states are not smooth, or have many inputs.

Their probabilities are from quadrature or importance sampling, to 1% or better.
"""

from functools import partial

import numpy as np

import mlsis_dask as md
from mlsis_dask.arrays import Array

from .catalogue import Case, case
from .engineering import FORCES, LOADS, STRENGTHS
from .soil import footing, slope

_FRAME = {"cap": md.lognormal(350, cov=0.08), "H": md.lognormal(100, cov=0.35)}
_DRIFT = {"drift": md.above("drift", 0.05)}


def _collapse() -> md.Problem:
    """A frame whose solver stops converging once the load reaches the capacity."""

    def frame(cap: Array, H: Array) -> dict[str, Array]:
        return {"drift": np.where(cap <= H, np.nan, H / 24000 + 0.02 * (H / cap) ** 12)}

    return md.Problem(frame, _FRAME, limits=_DRIFT)


def _collapse_or_drift() -> md.Problem:
    def frame(cap: Array, H: Array, k: Array) -> dict[str, Array]:
        return {"drift": np.where(cap <= H, np.nan, H / k)}

    return md.Problem(frame, _FRAME | {"k": md.lognormal(7500, cov=0.15)}, limits=_DRIFT)


def _weir(x: Array) -> Array:
    """No water flows while the level is below the crest."""
    level, crest, coefficient, allowed = x.T
    return allowed - coefficient * np.maximum(level - crest, 0) ** 1.5


def _endless_life(x: Array) -> Array:
    """Below the fatigue limit, the solver gives a code in place of a life."""
    stress, exponent, limit = x.T
    return np.where(stress < limit, 1e30, 10**exponent / stress**3) - 5e5


def _cracking(x: Array) -> Array:
    """A beam's deflection jumps where it cracks."""
    moment, cracking, stiffness = x.T
    return 40 - np.where(moment < cracking, 1, 2.5) * moment / stiffness


def _proof_load() -> md.Problem:
    """A corroding girder that once carried a proof load."""

    def girder(R: Array, loss: Array) -> dict[str, Array]:
        return {"then": R * (1 - 0.4 * loss), "now": R * (1 - loss)}

    inputs = {"R": md.lognormal(2600, cov=0.15), "loss": md.lognormal(0.12, cov=0.3)}
    limit = md.parallel(md.below("now", "Q"), md.above("then", 2100))
    return md.Problem(girder, inputs | {"Q": md.gumbel(900, cov=0.15)}, limits={"fails": limit})


def _gives_up_far_out(x: Array) -> Array:
    load = x[:, 0]
    return np.where(load > 250, np.nan, 1 - (0.39 * load + 5 * np.maximum(load - 150, 0)) / 100)


def _utilisations() -> md.Problem:
    """The truss with the strengths inside the solver, which returns each bar's utilisation."""

    def truss(x: Array) -> dict[str, Array]:
        return {"used": abs(x[:, :6] @ FORCES) / x[:, 6:]}

    return md.Problem(truss, LOADS + STRENGTHS, limits={"bars": md.above("used", 1)})


def _curved(u: Array) -> Array:
    return 4 + 1.25 * (u[:, 0] - u[:, 1]) ** 2 - u.sum(axis=1) / 10


def crest(height: float) -> md.Problem:
    """A weir whose crest is to be designed. At a height of 4.7254 its probability is 1e-4."""

    def overflow(h: Array, dz: Array, m: Array, crest: Array) -> dict[str, Array]:
        return {"flow": m * np.maximum(h - crest - dz, 0) ** 1.5}

    inputs = {"h": _WEIR[0], "dz": md.normal(0, std=0.1), "m": _WEIR[2], "crest": height}
    return md.Problem(overflow, inputs, limits={"flow": md.above("flow", 0.3)})


_WEIR = [md.gumbel(3, std=0.3), md.normal(5, std=0.1)]
_WEIR += [md.lognormal(1.7, cov=0.1), md.lognormal(0.3, cov=0.5)]
_FATIGUE = [md.lognormal(60, cov=0.2), md.normal(12.3, std=0.2), md.normal(80, std=6)]
_BEAM = [md.gumbel(100, cov=0.15), md.lognormal(210, cov=0.12), md.lognormal(12, cov=0.12)]
_MEMBER = [md.lognormal(300, cov=0.08), md.gumbel(120, std=20)]

JOBS = {
    "collapse": Case(_collapse, 9.06e-5, on_failure="fail"),
    "collapse-or-drift": Case(_collapse_or_drift, 1.696e-4, on_failure="fail"),
    "weir": case(_weir, _WEIR, 3.457e-5),
    "endless-life": case(_endless_life, _FATIGUE, 3.75e-5),
    "floor": case(lambda x: np.maximum(x[:, 0] - x[:, 1], 0), _MEMBER, 1.570e-5),
    "cracking": case(_cracking, _BEAM, 1.118e-4),
    "proof-load": Case(_proof_load, 3.65e-6),
    "gives-up-far-out": case(
        _gives_up_far_out, [md.gumbel(50, cov=0.25), md.normal(1, std=0.1)], 8.916e-6
    ),
    "utilisations": Case(_utilisations, 7.77e-5),
    "curved": case(_curved, 100, 6.6206e-6),
    "slope": Case(slope, 4.97e-5),
    "slope-whole-fields": Case(partial(slope, share=1), 1.245e-4),
    "footing": Case(footing, 4.94e-5),
}
