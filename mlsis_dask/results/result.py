"""What `estimate` returns and `load` reads back."""

import copy
import math
import os
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scipy.special import ndtri

from ..estimators.interface import Ending
from . import studies
from .groups import Groups, as_tree
from .interval import interval

if TYPE_CHECKING:
    from bokeh.models import Column
    from xarray import Dataset, DataTree

_INTERNAL = "dof", "binomial", "ending", "approximation", "compares_with_form"
"""The facts that `to_dict` leaves out."""


class Result:
    """An estimate of a failure probability, with its error, its cost and what else the run learnt.

    Check `converged` first. Where it is false, `probability` is only how far the run had got.
    """

    def __init__(self, facts: dict[str, Any], groups: Groups | Callable[[], Groups]) -> None:
        self._facts = facts
        self._groups = groups

    def _contents(self) -> tuple[dict[str, Any], Groups]:
        """All there is to store. Once the groups are made, the problem is no longer needed."""
        if callable(self._groups):
            self._groups = self._groups()
        return self._facts, self._groups

    @property
    def probability(self) -> float:
        """The estimate of P(g ≤ 0); the mean over the repeats."""
        probability = self._facts["probability"]
        return math.nan if probability is None else float(probability)

    @property
    def cov(self) -> float:
        """The estimate's coefficient of variation; infinite where nothing is known of it."""
        return _or_infinity(self._facts["cov"])

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval for the sampling error; (0, 1) where nothing is known of it.

        Args:
            level: The confidence level, between 0 and 1.
        """
        dof = _or_infinity(self._facts["dof"])
        return interval(self.probability, self.cov, dof, self._facts["binomial"], level)

    @property
    def beta(self) -> float:
        """The generalised reliability index, −Φ⁻¹(probability)."""
        return 0.0 - float(ndtri(min(self.probability, 1.0)))

    @property
    def converged(self) -> bool:
        """Whether the run ended with an answer. If not, `reason` says why."""
        return bool(self._facts["converged"])

    @property
    def reason(self) -> str:
        """Why the run did not converge; empty if it did."""
        return str(self._facts["reason"])

    @property
    def _ending(self) -> Ending:
        """Why the run ended. Results of older releases do not say."""
        return Ending(self._facts.get("ending", Ending.FINISHED))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the estimate, in plain words."""
        return tuple(self._facts["warnings"])

    @property
    def cost(self) -> float:
        """What all the repeats cost in finest-level solves, served by the cache or not."""
        return float(self._facts["cost"])

    @property
    def evaluations(self) -> tuple[int, ...]:
        """The values that the method asked for on each level, from coarse to fine."""
        return tuple(self._facts["evaluations"])

    @property
    def cache_hits(self) -> tuple[int, ...]:
        """Those of the `evaluations` that the cache served."""
        return tuple(self._facts["cache_hits"])

    @property
    def failed(self) -> tuple[int, ...]:
        """Those of the `evaluations` whose solve failed."""
        return tuple(self._facts["failed"])

    @property
    def failed_share(self) -> float:
        """The share of the estimate that failed solves make up, or if taken as safe could add."""
        return _or_infinity(self._facts["failed_share"])

    @property
    def seed(self) -> int:
        """The seed that was given or drawn."""
        return int(self._facts["seed"])

    @property
    def name(self) -> str | None:
        """The problem's name."""
        return self._facts["name"]

    @cached_property
    def data(self) -> "DataTree":
        """Steps, levels, failure samples, modes and more, as labelled datasets."""
        return as_tree(*self._contents())

    def partial_factors(self, quantiles: Mapping[str, float]) -> "Dataset":
        """Each named input's `characteristic` value, its `design` value, and their `ratio`.

        `ratio` is design over characteristic, so the factor that divides a resistance is its
        inverse. Both are for the likeliest mode; `design_by_mode` and `ratio_by_mode` have all.

        Args:
            quantiles: By name of input, the quantile that is its characteristic value, as in
                ``{"R": 0.05, "S": 0.98}``.
        """
        from .partial_factors import partial_factors

        return partial_factors(*self._contents(), quantiles)

    def to_dict(self) -> dict[str, Any]:
        """All but `data`, fit for strict JSON: a number that is not finite is None."""
        facts = copy.deepcopy(self._shown())
        return {key: value for key, value in facts.items() if key not in _INTERNAL}

    def _shown(self) -> dict[str, Any]:
        """The stored facts, and those that follow from them."""
        facts = {key: self._facts[key] for key in ("converged", "reason", "probability", "cov")}
        facts["interval"] = list(self.interval())
        facts["beta"] = self.beta if math.isfinite(self.beta) else None
        facts |= _traits_of_earlier_release(self._facts["method"]) | self._facts
        if self.converged and facts["compares_with_form"]:
            modes = self._contents()[1]["modes"]
            facts["form_probability"] = modes.attributes.get("form_probability")
        return facts

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML file. Only an earlier report is ever overwritten.

        Args:
            path: Where to write the file.
        """
        from ..display.report import write_report

        return write_report(self, path)

    def plot(self) -> "Column":
        """The main charts as a Bokeh layout, which shows in a notebook.

        Elsewhere, pass it to ``bokeh.io.show`` or ``bokeh.io.save``.
        """
        from ..display.overview import overview

        return overview(self)

    def __str__(self) -> str:
        from ..display.summary import text

        own, study = text(self._shown()), self._facts.get("study")
        return studies.with_result(study, own) if study else own

    def __repr__(self) -> str:
        if not self.converged:
            return f"Result(converged=False, reason={self.reason!r})"
        doubts = f", warnings={len(self.warnings)}" if self.warnings else ""
        return (
            f"Result(probability={self.probability:.4g}, cov={self.cov:.2g}, "
            f"cost={self.cost:.6g}, converged=True{doubts})"
        )

    def _repr_html_(self) -> str:
        from ..display.pages import notebook_view

        return notebook_view(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, self._contents()


def _traits_of_earlier_release(method: str) -> dict[str, Any]:
    """Earlier releases stored only the method's name, so these facts are restored from it."""
    shapes = {"FORM": "planes", "SORM": "paraboloids"}
    return {"approximation": shapes.get(method, ""), "compares_with_form": method == "Auto"}


def _or_infinity(value: float | None) -> float:
    return math.inf if value is None else float(value)
