"""Copulas, which say how the inputs of a group depend on each other, whatever their laws.

Each is stated by a rank correlation: either `tau`, Kendall's τ, or `spearman`, Spearman's ρ. It
holds for every pair in the group. Families with the same rank correlation differ in how often
extremes coincide, and so can give very different failure probabilities.
"""

from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError
from .dependence.stated import Copula, stated

__all__ = ["clayton", "frank", "gaussian", "gumbel", "student"]


def gaussian(*, tau: ArrayLike | None = None, spearman: ArrayLike | None = None) -> Copula:
    """Extremes coincide ever less often the rarer they are.

    Args:
        tau, spearman: Kendall's τ or Spearman's ρ; give one of them. It is a number for every pair,
            or a matrix in the order in which the group names its inputs.
    """
    return stated("Gaussian", tau, spearman)


def student(
    df: float = 4, *, tau: ArrayLike | None = None, spearman: ArrayLike | None = None
) -> Copula:
    """Both low and high extremes coincide.

    Args:
        df: The degrees of freedom, at least 1. With fewer, extremes coincide more often.
        tau, spearman: As for `gaussian`.
    """
    if checks.number("the Student copula's df", df, below=1e6) < 1:
        raise InputError(f"the Student copula's df must be at least 1, not {df}")
    return stated("Student", tau, spearman, float(df))


def clayton(*, tau: float | None = None, spearman: float | None = None) -> Copula:
    """Low extremes coincide, as the strengths of members from one bad batch do.

    Args:
        tau, spearman: Kendall's τ, from 0 to 0.99, or Spearman's ρ; give one of them.
    """
    return stated("Clayton", tau, spearman)


def gumbel(*, tau: float | None = None, spearman: float | None = None) -> Copula:
    """High extremes coincide, as wind and waves do in a storm.

    Args:
        tau, spearman: Kendall's τ, from 0 to 0.99, or Spearman's ρ; give one of them.
    """
    return stated("Gumbel", tau, spearman)


def frank(*, tau: float | None = None, spearman: float | None = None) -> Copula:
    """The dependence is in the middle of the laws, and extremes are nearly independent.

    Args:
        tau, spearman: Kendall's τ, from 0 to 0.99, or Spearman's ρ; give one of them. For a group
            of two it may be negative too.
    """
    return stated("Frank", tau, spearman)
