"""`from_data`: the best-fitting law as a SciPy distribution that remembers the other fits."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ...checks import at
from ..words import Described
from .fitting import Measurements, fit_all
from .likelihood import Fit
from .sample import sample_of

_Frozen: Any = type(stats.norm())  # SciPy does not export the class of its frozen distributions.


class FittedLaw(_Frozen, Described):
    """A frozen SciPy distribution, with the table of all fits as `fits`."""

    def __init__(self, measurements: Measurements) -> None:
        best = _frozen(measurements.fits[0])
        super().__init__(best.dist, *best.args)
        self._measurements = measurements

    @property
    def fits(self) -> Any:
        """A pandas table with a row for each family, the best one first."""
        import pandas as pd

        measured = self._measurements
        gaps = np.array([fit.aic - measured.fits[0].aic for fit in measured.fits])
        weights = np.exp(-gaps / 2) / np.exp(-gaps / 2).sum()
        rows = {}
        for fit, gap, weight in zip(measured.fits, gaps, weights, strict=True):
            law = _frozen(fit)
            rows[fit.name] = {
                "aic": fit.aic,
                "delta_aic": gap,
                "weight": weight,
                "plausible": fit in measured.plausible,
                "log_likelihood": fit.log_likelihood,
                "anderson_darling": fit.anderson_darling,
                "mean": law.mean(),
                "std": law.std(),
                "law": f"{law.dist.name}({', '.join(f'{x:.6g}' for x in law.args)})",
            }
        for name, reason in measured.unfit:
            rows[name] = {"weight": 0.0, "plausible": False, "law": f"none: {reason}"}
        return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="family"))

    def _in_words(self) -> str:
        return f"{self._measurements.fits[0].name}, fitted to {self._measurements.count:,} values"

    def __repr__(self) -> str:
        return f"<{self._in_words()}: mean {self.mean():.6g}, std {self.std():.6g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedLaw, (self._measurements,)


def from_data(
    values: ArrayLike | stats.CensoredData,
    families: Iterable[Any] | str | None = None,
    *,
    missing: float | str | Iterable[float | str] | None = None,
) -> FittedLaw:
    """The law that fits independent measurements best, with the table of all fits as `.fits`.

    Each family is fitted by maximum likelihood, and the one with the least AIC is chosen. A result
    that rests on such an input also gives its range over the fits that the values allow, and
    warns if even the best fit is poor.

    Args:
        values: At least five finite measurements, as a list or as a column of NumPy, pandas or
            xarray. A ``scipy.stats.CensoredData`` also holds values that are known only by bounds.
        families: Some of "normal", "lognormal", "gumbel", "weibull" and "gamma", which are the
            default, and of "gumbel_min" and "frechet".
        missing: The number or the text that stands for no value, such as -999, or a list of them.
            Those entries are left out. NaN also stands for None and for masked entries.
    """
    with at("from_data"):
        sample, left_out = sample_of(values, missing)
        return FittedLaw(fit_all(sample, families, left_out))


def _frozen(fit: Fit) -> Any:
    return getattr(stats, fit.family.scipy_name)(*fit.family.scipy_arguments(fit.parameters))
