"""A small model for each entry of a vector, from the few columns that matter to that entry.

A bar's utilisation depends on the loads and on its own strength, and a layer's safety on the soil
at its own depth. Columns are chosen one after another, each for what it adds to those before it.
The entry is then a quadratic function of them, with their cubes.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Indices

_MOST_COLUMNS = 8
"""Their 36 products are about as many as a hundred rows can settle."""
_PENALTIES = (1e-6, 1.0, 1e8)
"""On the products' coefficients: for an exact quadratic, for a rough one, and for a plane."""


@dataclass(frozen=True)
class Stepwise:
    columns: Indices
    """(K, S), chosen for each entry."""
    linear: Array
    """(K, S + 1), with the constant first. A column that an entry does not use has 0."""
    products: Array
    """(K, S, S)"""
    cubes: Array
    """(K, S)"""
    errors: Array
    """(n, K): those of predicting each row from the others, with the columns as they are."""

    @classmethod
    def fit(cls, x: Array, y: Array, weights: Array) -> "Stepwise":
        """From inputs (n, D) of unit spread, values (n, K), and the rows' weights of mean 1."""
        first = cls._fit(x, y, y, weights)
        # Curvature can make a neighbour of the right column look better, so it is taken out.
        bend = replace(first, linear=0 * first.linear).predict(x)
        return cls._fit(x, y, y - bend, weights)

    @classmethod
    def _fit(cls, x: Array, y: Array, straight: Array, weights: Array) -> "Stepwise":
        roots = np.sqrt(weights)[:, None]
        centred = (roots * (own - weights @ own / len(x)) for own in (x, straight))
        columns, used = _choose(*centred)
        size = columns.shape[1]
        first, second = np.triu_indices(size)
        chosen = x.T[columns].transpose(0, 2, 1) * used[:, None, :]
        ones = np.ones((*chosen.shape[:2], 1))
        parts = [ones, chosen, chosen**2 * chosen, chosen[..., first] * chosen[..., second]]
        terms, y = roots * np.concatenate(parts, axis=2), roots * y
        gram, fits = terms.transpose(0, 2, 1) @ terms, []
        for penalty in _PENALTIES:
            ridge = np.diag(
                np.r_[
                    np.full(size + 1, 1e-9),
                    np.full(size, 30 * penalty),
                    np.full(len(first), penalty),
                ]
            )
            solved = terms @ np.linalg.inv(gram + ridge)
            coefficients = np.einsum("knp,nk->kp", solved, y)
            residuals = y - np.einsum("knp,kp->nk", terms, coefficients)
            leverages = np.einsum("knp,knp->nk", solved, terms)
            fits.append((coefficients, residuals / np.maximum(1 - leverages, 1e-6)))
        each, errors = (np.array(column) for column in zip(*fits, strict=True))
        best, entries = (errors**2).sum(axis=1).argmin(axis=0), np.arange(y.shape[1])
        # A curve that leaves a twentieth of the variance says nothing of where no row has been.
        deviations = y - roots * (roots.T @ y) / len(y)
        best[(errors**2).sum(axis=1).min(axis=0) > 0.05 * (deviations**2).sum(axis=0)] = -1
        products = np.zeros((len(entries), size, size))
        linear, cubes, products[:, first, second] = np.hsplit(
            each[best, entries], [size + 1, 2 * size + 1]
        )
        return cls(columns, linear, products, cubes, errors[best, :, entries].T / roots)

    def predict(self, x: Array) -> Array:
        chosen = np.ascontiguousarray(x.T)[self.columns]
        slopes = (
            self.linear[:, 1:, None] + self.products @ chosen + self.cubes[..., None] * chosen**2
        )
        return self.linear[:, 0] + np.einsum("ksn,ksn->nk", slopes, chosen)


def _choose(x: Array, y: Array) -> tuple[Indices, np.ndarray]:
    """From centred rows: each entry's columns (K, S), and which gained more than chance would."""
    count, entries = y.shape
    residuals = y
    # For each entry, the squared length of what is new in each column.
    new = np.tile((x**2).sum(axis=0), (entries, 1))
    basis, used = np.empty((0, count, entries)), [np.ones(entries, dtype=bool)]
    columns: list[Indices] = []
    for _ in range(min(_MOST_COLUMNS, x.shape[1], count // 4)):
        gains = np.where(new > 1e-8 * count, (residuals.T @ x) ** 2 / np.maximum(new, 1e-300), 0.0)
        best, left = gains.argmax(axis=1), (residuals**2).sum(axis=0) - gains.max(axis=1)
        # The best of D idle columns gains about 2 log D variances.
        chance = (2 * np.log(x.shape[1]) + 6) * np.maximum(left, 0.0) / (count - len(columns))
        gaining = used[-1] & (gains.max(axis=1) > chance + 1e-14 * (y**2).sum(axis=0))
        if columns and not gaining.any():
            break
        direction = x[:, best] - np.einsum("snk,sk->nk", basis, (basis * x[:, best]).sum(axis=1))
        direction /= np.maximum(np.linalg.norm(direction, axis=0), 1e-150)
        residuals = residuals - direction * (direction * residuals).sum(axis=0)
        new -= (direction.T @ x) ** 2
        basis = np.concatenate([basis, direction[None]])
        columns.append(best)
        used.append(gaining)
    return np.transpose(columns), np.transpose(used[1:])
