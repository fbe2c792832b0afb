"""Harder problems from the literature on learned models, and some with vector outputs.

Their probabilities are from importance sampling, to 1% or better.
"""

import numpy as np

import mlsis_dask as md
from mlsis_dask.arrays import Array

from .catalogue import BENCHMARKS, Case, case


def _oscillator(x: Array) -> Array:
    mass, c1, c2, r, force, time = x.T
    frequency = np.sqrt((c1 + c2) / mass)
    return 3 * r - abs(2 * force / (c1 + c2) * np.sin(frequency * time / 2))


def _two_mode(x: Array) -> Array:
    first = 4 - x[:, 1] + np.exp(-0.1 * x[:, 0] ** 2) + (0.2 * x[:, 0]) ** 4
    return np.minimum(first, 12.5 - x[:, 0] * x[:, 1])


def _two_mass(x: Array) -> Array:
    """The peak force in the spring of a light mass that rides on a heavy one, under white noise."""
    m_p, m_s, k_p, k_s, zeta_p, zeta_s, intensity, capacity = x.T
    omega_p, omega_s = np.sqrt(k_p / m_p), np.sqrt(k_s / m_s)
    omega, zeta = (omega_p + omega_s) / 2, (zeta_p + zeta_s) / 2
    detuning = (omega_p - omega_s) / omega
    damping = zeta_p * zeta_s * (4 * zeta**2 + detuning**2) + zeta**2 * m_s / m_p
    power = np.pi * intensity * (zeta_p * omega_p**3 + zeta_s * omega_s**3) * omega_p
    return capacity - 3 * k_s * np.sqrt(power / (16 * omega_s**3 * omega**4 * damping))


def _warren_truss() -> tuple[Array, Array, Array]:
    """The forces (6, 23) in 11 chords and 12 diagonals for a unit load on each top node, those
    (23,) for one on the middle bottom node, and the bars' lengths."""
    nodes = np.array([(2.0 * i, 2.0 * (i % 2)) for i in range(13)])
    bars = [(i, i + 2) for i in range(11)] + [(i, i + 1) for i in range(12)]
    lengths = np.array([np.linalg.norm(nodes[j] - nodes[i]) for i, j in bars])
    equilibrium = np.zeros((13, 2, 23))
    for bar, (i, j) in enumerate(bars):
        equilibrium[i, :, bar] = (nodes[j] - nodes[i]) / lengths[bar]
        equilibrium[j, :, bar] = -equilibrium[i, :, bar]
    free = np.delete(np.arange(26), [0, 1, 25])
    loads = np.eye(26)[:, [2 * node + 1 for node in (1, 3, 5, 7, 9, 11, 6)]]
    forces = np.linalg.solve(equilibrium.reshape(26, 23)[free], loads[free]).T
    return forces[:6], forces[6], lengths


FORCES, _VIRTUAL_FORCES, _LENGTHS = _warren_truss()
LOADS = [md.gumbel(5e4, std=7.5e3)] * 6
STRENGTHS = [md.lognormal(max(1e5 * abs(x), 6e4), cov=0.1) for x in FORCES.sum(axis=0)]


def _truss(x: Array) -> Array:
    stiffness = np.repeat(x[:, :2] * x[:, 2:4], [11, 12], axis=1)
    return 0.14 - (x[:, 4:] @ FORCES / stiffness) @ (_VIRTUAL_FORCES * _LENGTHS)


def _truss_members() -> md.Problem:
    def forces(P0: Array, P1: Array, P2: Array, P3: Array, P4: Array, P5: Array) -> dict:
        each = np.column_stack([P0, P1, P2, P3, P4, P5]) @ FORCES
        return {f"force{bar}": each[:, bar] for bar in range(23)}

    inputs = {f"P{k}": load for k, load in enumerate(LOADS)}
    inputs |= {f"strength{bar}": law for bar, law in enumerate(STRENGTHS)}
    limits = {f"bar{k}": md.above(f"force{k}", f"strength{k}", magnitude=True) for k in range(23)}
    return md.Problem(forces, inputs, limits=limits)


def displacements(x: Array, hardening: float = 0.0) -> dict[str, Array]:
    """An oscillator that starts at rest and is driven by white noise, at each time step."""
    step, omega, zeta = 0.02, 2 * np.pi, 0.05
    pushes = x.T * np.sqrt(4 * zeta * omega**3 * step)
    y, v, history = np.zeros(len(x)), np.zeros(len(x)), np.empty_like(pushes)
    for k, push in enumerate(pushes):
        v = v + push - step * (2 * zeta * omega * v + omega**2 * y * (1 + hardening * y**2))
        history[k] = y = y + step * v
    return {"y": history.T}


def _first_passage() -> md.Problem:
    return md.Problem(displacements, 500, limits={"peak": md.above("y", 5, magnitude=True)})


_OSCILLATOR = [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (0.6, 0.1), (1, 0.2)]
_TWO_MASS = [(1.5, 0.1), (0.01, 0.1), (1, 0.2), (0.01, 0.2), (0.05, 0.4), (0.02, 0.5)]
_TWO_MASS += [(100, 0.1), (21.5, 0.1)]
_BARS = [md.lognormal(mean, cov=0.1) for mean in (2.1e11, 2.1e11, 2e-3, 1e-3)]

ENGINEERING = {
    "oscillator": case(_oscillator, [md.normal(m, std=s) for m, s in _OSCILLATOR], 9.117e-6),
    "truss": case(_truss, _BARS + LOADS, 3.350e-5),
    "two-mode": case(_two_mode, 2, 8.978e-7),
    "rastrigin": case(lambda x: 10 - (x**2 - 5 * np.cos(2 * np.pi * x)).sum(axis=1), 2, 7.289e-2),
    "two-mass": case(_two_mass, [md.lognormal(m, cov=c) for m, c in _TWO_MASS], 4.425e-5),
    "lognormal-sum": case(lambda x: 106 - x.sum(axis=1), [md.lognormal(1, std=0.2)] * 100, 1.72e-3),
    "truss-members": Case(_truss_members, 7.77e-5),
    "first-passage": Case(_first_passage, 3.27e-5),
}

_SMALL = "RP8 RP14 RP22 RP25 RP54 RP107 RP111 four-branch oscillator truss"
SMALL_SET = {name: (BENCHMARKS | ENGINEERING)[name] for name in _SMALL.split()}
"""Problems of 2 to 20 inputs, by which a learned model's cost is judged."""
