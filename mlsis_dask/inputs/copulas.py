"""Copulas, which say how the inputs of a group depend on each other, whatever their laws.

Each is stated by a rank correlation: either `tau`, Kendall's τ, or `spearman`, Spearman's ρ. It
holds for every pair in the group. Families with the same rank correlation differ in how often
extremes coincide, and so can give very different failure probabilities.
"""

from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .dependence import families
from .dependence.families import Copula

__all__ = ["clayton", "frank", "gaussian", "gumbel", "student"]


def gaussian(*, tau: ArrayLike | None = None, spearman: ArrayLike | None = None) -> Copula:
    """Extremes coincide ever less often the rarer they are.

    The rank correlation may also be a matrix, in the order in which the group names its inputs.
    """
    return families.stated("Gaussian", tau, spearman)


def student(
    df: float = 4, *, tau: ArrayLike | None = None, spearman: ArrayLike | None = None
) -> Copula:
    """Both low and high extremes coincide, and more so with fewer degrees of freedom `df`.

    The rank correlation may also be a matrix, in the order in which the group names its inputs.
    """
    if checks.number("the Student copula's df", df, below=1e6) < 1:
        raise InputError(f"the Student copula's df must be at least 1, not {df}")
    return families.stated("Student", tau, spearman, float(df))


def clayton(*, tau: float | None = None, spearman: float | None = None) -> Copula:
    """Low extremes coincide, as the strengths of members from one bad batch do."""
    return families.stated("Clayton", tau, spearman)


def gumbel(*, tau: float | None = None, spearman: float | None = None) -> Copula:
    """High extremes coincide, as wind and waves do in a storm."""
    return families.stated("Gumbel", tau, spearman)


def frank(*, tau: float | None = None, spearman: float | None = None) -> Copula:
    """The dependence is in the middle of the laws, and extremes are nearly independent."""
    return families.stated("Frank", tau, spearman)
