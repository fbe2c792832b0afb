"""The weighted draws behind an estimate. Every further figure of a result is a mean over them.

A draw has the term y in the estimate, with the corrections of cheaper levels. If it was solved on
the finest level and failed there, it also has the weight t, and otherwise t = 0. For an event
within the failure domain, let s be 1 where it is predicted, and e where it happens. Its term is

    s · y + t · (e − s).

At each point, y and t have the same mean. So the term's mean is that of t · e, which is the event's
probability whatever is predicted. Where every draw is solved, y = t and the term is just t · e.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Indices, Mask
from ..sampling.thinning import thin

_DEFAULT: Any = None


class Column(Enum):
    """What is noted of each draw after its run. A solver's outputs go by their own names."""

    RUN = auto()
    MARGINS = auto()
    """(M, leaves): the least margin of each leaf of the limits, where the outputs are known."""
    PREDICTED_MARGINS = auto()
    """Likewise by a learned model, and never all positive, as for a draw that is known to fail."""
    MODEL_MARGINS = auto()
    """The learned model's margins as they are, for the check of the mesh."""


@dataclass(frozen=True)
class Draws:
    points: Array
    """(M, dim), standard normal space."""
    weights: Array
    """(M,), the importance weights."""
    values: Array
    """(M,), g on the level that was estimated, or its prediction where `solved` is 0."""
    solved: Array = _DEFAULT
    """(M,), each weight over its chance of a solve on that level, and 0 for a draw without one.
    By default all draws were solved."""
    terms: Array = _DEFAULT
    """(M,), y. In an `Estimate` they sum to its probability. By default they are t."""
    ancestors: Indices = _DEFAULT
    """(M, generations): the chains that each draw descends from. By default there are none."""
    unseen: float = 0.0
    """The part of the estimate's squared cov that the terms' own scatter does not show."""
    predict_margins: Callable[[Array, bool], Array] | None = None
    """The `least_margins` of a learned model at any points; the second argument is `failing`.
    It holds the model, so draws that are derived from these do not keep it."""
    columns: Mapping[Column | str, Array] = field(default_factory=dict)
    """Each is (M, ...), with NaN where it is not known."""

    def __post_init__(self) -> None:
        if self.solved is None:
            object.__setattr__(self, "solved", self.weights)
        if self.terms is None:
            object.__setattr__(self, "terms", self.failed)
        if self.ancestors is None:
            object.__setattr__(self, "ancestors", np.empty((len(self.points), 0), dtype=np.intp))

    @property
    def failed(self) -> Array:
        """(M,), t."""
        return np.where(self.values <= 0, self.solved, 0.0)

    @property
    def has_predictions(self) -> bool:
        return not np.array_equal(self.solved, self.weights)

    @property
    def outputs(self) -> dict[str, Array]:
        return {name: values for name, values in self.columns.items() if isinstance(name, str)}

    def noting(self, columns: Mapping[Any, Array]) -> "Draws":
        return replace(self, columns={**self.columns, **columns})

    def take(self, rows: Indices | Mask | slice, factor: Array | float = 1.0) -> "Draws":
        """Some of the draws, with their weights and terms multiplied by `factor`."""
        return Draws(
            self.points[rows],
            self.weights[rows] * factor,
            self.values[rows],
            self.solved[rows] * factor,
            self.terms[rows] * factor,
            self.ancestors[rows],
            self.unseen,
            columns={name: values[rows] for name, values in self.columns.items()},
        )

    def scaled(self, probability: float) -> "Draws":
        """With terms that sum to `probability`, unless they have no positive sum."""
        total = self.terms.sum()
        return self.take(slice(None), probability / total if total > 0 else 1.0)

    def failures(self, *, predicted: bool = False) -> "Draws":
        """Plain samples of the failure domain, whose weights sum to the probability.

        They are those that were solved. The `predicted` ones are more and show the domain's shape
        better, but are not known to fail.
        """
        weights = self.weights if predicted else self.solved
        plain = replace(self, weights=weights, solved=weights, terms=_DEFAULT, unseen=0.0)
        return plain.take(plain.terms > 0).scaled(max(self.terms.sum(), 0.0))

    def thinned(self, most: int) -> "Draws":
        """At most `most` distinct draws that count, for which every mean stays unbiased."""
        distinct = self._distinct()
        sizes = distinct._sizes()
        rows, new_sizes = thin(sizes, most)
        return distinct.take(rows, new_sizes / sizes[rows]).scaled(self.terms.sum())

    def _sizes(self) -> Array:
        """The most that each draw counts for in any mean."""
        failing = np.where(self.values <= 0, np.maximum(self.weights, self.solved), 0.0)
        return np.maximum(failing, abs(self.terms))

    def _distinct(self) -> "Draws":
        """A chain's repeats of a point become its weight."""
        sizes = self._sizes()
        rows = np.flatnonzero(sizes)
        key = np.random.default_rng(0).standard_normal(self.points.shape[1])
        # Unlike a BLAS product, einsum rounds equal rows alike wherever they lie.
        keys = np.einsum("ij,j->i", self.points, key)[rows]
        _, first, copy_of = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first)
        kept = rows[first[order]]
        return self.take(kept, np.bincount(copy_of, sizes[rows])[order] / sizes[kept])

    @staticmethod
    def pooled(runs: Sequence["Draws"], probability: float) -> "Draws":
        """The draws of independent runs as one set, in which each run is the oldest ancestor."""
        if len(runs) == 1:
            return runs[0].scaled(probability)
        depths = np.arange(1, 1 + max(run.ancestors.shape[1] for run in runs))
        ancestors = []
        for number, run in enumerate(runs):
            own = np.column_stack([np.arange(len(run.points)), run.ancestors])
            own = np.column_stack([own.take(depths, axis=1, mode="clip"), 0 * own[:, 0]])
            ancestors.append(own * len(runs) + number)
        shapes = {name: x.shape[1:] for run in runs for name, x in run.columns.items()}
        columns = {
            name: np.concatenate(
                [run.columns.get(name, np.full((len(run.points), *shape), np.nan)) for run in runs]
            )
            for name, shape in shapes.items()
        }
        names = "points", "weights", "values", "solved", "terms"
        joined: Any = {name: np.concatenate([getattr(run, name) for run in runs]) for name in names}
        shares = np.array([run.terms.sum() for run in runs]) / (joined["terms"].sum() or 1.0)
        unseen = float(shares**2 @ [run.unseen for run in runs])
        whole = Draws(**joined, ancestors=np.vstack(ancestors), unseen=unseen, columns=columns)
        return whole.scaled(probability)

    def mean(self, values: Array) -> tuple[Array, Array]:
        """The mean of values (M, K) over the failure domain, and its variance."""
        y = self.terms / self.terms.sum()
        mean = y @ values
        deviations = values - mean
        unseen = self.unseen * (abs(y) @ deviations**2) / abs(y).sum()
        return mean, self._variance(y[:, None] * deviations, 0.0) + unseen

    def event_terms(self, happens: Mask, predicted: Mask) -> tuple[Array, Array]:
        """The terms (M, K) of K events over the probability, and the corrections within them."""
        total = self.terms.sum()
        corrections = self.failed[:, None] / total * (happens.astype(float) - predicted)
        return self.terms[:, None] / total * predicted + corrections, corrections

    def share(self, happens: Mask, predicted: Mask, cov: float) -> tuple[Array, Array, Array]:
        """Of K events within the failure domain, where the estimate has this `cov`: their shares,
        the variances of their probabilities over the estimate, and their effective samples."""
        terms, corrections = self.event_terms(happens, predicted)
        share, squares = terms.sum(axis=0), (terms**2).sum(axis=0)
        variance = (cov * share) ** 2 + self._variance(terms, share)
        # Wrong verdicts are few, so their part of the variance is raised by its own standard error.
        variance += np.sqrt((corrections**4).sum(axis=0))
        # The unseen part allows for one more wrong verdict than the checks met. That could fall in
        # any event, however small, so each takes all of it.
        variance += self.unseen * (1 - share**2)
        # The estimate's own error has counted families of chains that are older than `ancestors`.
        # An event holds its share of the families, and so at least its share of the variance.
        variance = np.maximum(variance, cov**2 * share)
        effective = np.divide(share**2, squares, out=np.zeros_like(share), where=squares > 0)
        return np.minimum(share, 1.0), variance, effective

    def _variance(self, terms: Array, share: Array | float) -> Array:
        """What the sums of `terms` (M, K) vary by beyond their `share` of the estimate's error."""
        y = self.terms[:, None] / self.terms.sum()
        residuals, variances = terms - share * y, []
        for sums in self._family_sums:
            own = sums @ residuals
            # An event that holds the noisiest terms rises and falls with the estimate.
            along = 2 * share * ((sums @ y) * own).sum(axis=0)
            variances.append((own**2).sum(axis=0) + np.maximum(along, 0.0))
        return np.max(variances, axis=0)

    @cached_property
    def _family_sums(self) -> list[Any]:
        """Matrices that sum terms within families, whose sums count as independent.

        Each is for one depth of ancestry, and each errs low, as `sampling.genealogy` explains.
        """
        from scipy import sparse

        rows, matrices = np.arange(len(self.points)), []
        for labels in (rows, *self.ancestors.T):
            family = np.unique(labels, return_inverse=True)[1]
            sizes = np.bincount(family, abs(self.terms)) / abs(self.terms).sum()
            # Residuals are from the terms' own mean, which hides one family's worth of variance.
            factor = 1 / math.sqrt(max(1 - sizes @ sizes, 0.25))
            matrices.append(sparse.csr_array((np.full(len(rows), factor), (family, rows))))
        return matrices
