"""Harder copies of the catalogue's problems, with the same or a known failure probability."""

import numpy as np
from scipy.special import ndtr
from scipy.stats import ortho_group, uniform

import mlsis_dask as md
from mlsis_dask.arrays import Array

from .catalogue import BENCHMARKS, Case, case
from .engineering import displacements


def disguised(base: Case, *, idle: int = 0, rotate: bool = False) -> Case:
    """The same limit state beside `idle` inputs that do nothing, in a random basis if asked."""

    def build() -> md.Problem:
        inner = base.problem
        dim = inner.dim + idle
        basis = (ortho_group.rvs(dim, random_state=0) if rotate else np.eye(dim))[:, : inner.dim]
        return md.Problem(lambda u: inner.evaluate(u @ basis), dim)

    return Case(build, base.probability)


def _noise(u: Array, level: int) -> Array:
    """Of unit variance and no visible pattern, yet a function of the point."""
    return np.sqrt(2) * np.sin(1000 * (level + 1) * u.sum(axis=1) + 700 * u[:, 0])


_FLAWS = {
    "shifted-up": lambda g, u, k, scale: g(u) + scale / (k + 1),
    "shifted-down": lambda g, u, k, scale: g(u) - scale / (k + 1),
    "noisy": lambda g, u, k, scale: g(u) + scale * (0.4, 0.1)[k] * _noise(u, k),
    "unrelated": lambda g, u, k, scale: scale * (3 + u[:, k] - u[:, -1 - 2 * k % u.shape[1]] / 2),
}


def hierarchy(base: Case, flaw: str) -> Case:
    """The limit state above two cheap levels with a flaw, of a size set by the spread of g."""

    def build() -> md.Problem:
        g, dim = base.problem.evaluate, base.problem.dim
        scale = g(np.random.default_rng(0).standard_normal((1000, dim))).std()
        coarse = [
            md.Level(lambda u, k=k: _FLAWS[flaw](g, u, k, scale), cost=cost)
            for k, cost in enumerate((1 / 64, 1 / 8))
        ]
        return md.Problem([*coarse, md.Level(g, cost=1)], dim)

    return Case(build, base.probability)


def hidden_mode(steepness: float, dim: int) -> Case:
    """Two equally likely modes, of which the coarse level has one."""

    def coarse(u: Array) -> Array:
        return 3.5 - u[:, 0]

    def finest(u: Array) -> Array:
        return np.minimum(coarse(u), steepness * (3.5 - u[:, 1]))

    levels = [md.Level(coarse, cost=1 / 16), md.Level(finest, cost=1)]
    return Case(lambda: md.Problem(levels, dim), 1 - float(ndtr(3.5)) ** 2)


def steep_mode(dim: int) -> Case:
    """Two equally likely modes on one level. Near the origin g slopes only towards the first."""
    both = 1 - float(ndtr(3.5)) ** 2
    return case(lambda x: np.minimum(3.5 - x[:, 0], 30 * (3.5 + x[:, 1])), dim, both)


def _jump(x: Array) -> Array:
    """g falls by 1.5 where the second input passes 1.5."""
    return 4.2 - x[:, 0] - 1.5 * (x[:, 1] > 1.5)


def _buckling(x: Array) -> Array:
    """Most failures need a rare jump, and a load that is high as well."""
    return 5 - x[:, 0] - 2 * (x[:, 1] + x[:, 2] > 3)


def _switch(x: Array) -> Array:
    """A load that is present once in 10,000 times."""
    return x[:, 0] - x[:, 1] - x[:, 2] * (x[:, 3] < 1e-4)


def _hardening() -> md.Problem:
    """A stiffening spring under white noise for two seconds."""
    limits = {"peak": md.above("y", 3, magnitude=True)}
    return md.Problem(lambda x: displacements(x, hardening=0.05), 100, limits=limits)


_SWITCH = [md.lognormal(300, cov=0.1), md.normal(170, std=15), md.gumbel(100, cov=0.3), uniform()]
_BUCKLING = float(ndtr(-3 / 2**0.5) * ndtr(-3) + ndtr(3 / 2**0.5) * ndtr(-5))
_JUMP = float(ndtr(-1.5) * ndtr(-2.7) + ndtr(1.5) * ndtr(-4.2))

GROUPS = {
    "rotated": {f"{name}/rotated": disguised(c, rotate=True) for name, c in BENCHMARKS.items()},
    "padded": {f"{name}/padded": disguised(c, idle=100) for name, c in BENCHMARKS.items()},
    "large": {
        "linear1000": case(lambda x: 3.5 - x.sum(axis=1) / 1000**0.5, 1000, float(ndtr(-3.5)))
    },
    "flawed": {
        f"{name}/{flaw}": hierarchy(BENCHMARKS[name], flaw)
        for name in ("linear100", "four-branch", "RP14")
        for flaw in _FLAWS
    },
    "hidden": {"hidden-mode": hidden_mode(1, 20), "hidden-steep-mode": hidden_mode(20, 20)},
    "steep": {f"steep-mode-{dim}": steep_mode(dim) for dim in (2, 6, 20)},
    "rough": {
        "jump": case(_jump, 4, _JUMP),
        "rare-jump": case(_buckling, 5, _BUCKLING),
        "rare-switch": case(_switch, _SWITCH, 2.85e-5),
        "kinks": case(lambda x: 3.8 - x.max(axis=1), 5, 1 - float(ndtr(3.8)) ** 5),
        "verdict": case(lambda x: np.where(x.sum(axis=1) > 7, -1.0, 1.0), 4, float(ndtr(-3.5))),
        # By subset simulation with 2e6 solves, to 1.3%.
        "hardening": Case(_hardening, 4.18e-4),
    },
}
