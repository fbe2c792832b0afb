"""An input whose law depends on the values of other inputs, its parents.

Its own standard normal picks a quantile of the law that the parents' values give.
"""

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr

from .. import checks
from ..arrays import Array
from ..errors import InputError
from .discrete import counts_of, is_discrete
from .intermittent import Intermittent, Sometimes
from .kinds import scalar_law
from .laws import is_a, scipy_family
from .marginals import CLOSED_FORMS, ClosedForm, Marginal


@dataclass(frozen=True, eq=False)
class Conditional:
    """What `conditional` returns."""

    function: Callable[..., Any]
    parents: tuple[str, ...] = ()
    """For a function that does not name them. A study file's names need not be Python's."""

    def parents_among(self, name: str, inputs: Collection[str]) -> list[str]:
        """The function's arguments, less those with a default that name no input."""
        parents, arguments = [], dict.fromkeys(self.parents, False)
        for p in inspect.signature(self.function).parameters.values():
            if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
                arguments[p.name] = p.default is not p.empty
        for parent, optional in arguments.items():
            if parent in inputs:
                parents.append(parent)
            elif not optional:
                others = [other for other in inputs if other != name]
                raise InputError(
                    f"input {name!r} is conditional on {parent!r}, which is not an input. "
                    + checks.suggestion(parent, others)
                )
        if not parents:
            raise InputError(
                f"input {name!r} is conditional, but its function names no input as an argument. "
                "Write it like lambda H: stats.norm(2 * H, 1)."
            )
        return parents

    def law(self, name: str, parents: Mapping[str, Array]) -> Marginal:
        """The law at each of the points whose parents have these values."""
        count = len(next(iter(parents.values())))
        try:
            # The copies keep a function that writes into its arguments from changing the parents.
            given = self.function(**{parent: x.copy() for parent, x in parents.items()})
            with warnings.catch_warnings(action="ignore"):
                law, allowed = _varying(name, given, count)
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else repr(error)
            raise InputError(
                f"the function of the conditional input {name!r} failed. It gets an array of "
                f"values for {', '.join(parents)}, and must return one SciPy distribution with "
                f"arrays as parameters. The cause: {cause}"
            ) from error
        for row in np.flatnonzero(~allowed)[:1]:
            where = ", ".join(f"{parent} = {x[row]:.9g}" for parent, x in parents.items())
            raise InputError(
                f"input {name!r} has no law where {where}: its parameters there are not allowed, "
                "such as a scale that is not positive. They must hold for every possible value of "
                f"{', '.join(parents)}, however unlikely."
            )
        return law

    def __mlsis_identity__(self) -> object:
        return self.function


def conditional(function: Callable[..., Any]) -> Conditional:
    """An input whose law depends on other inputs, which may be declared before or after it.

    Args:
        function: Takes those inputs by name, as arrays, and returns a SciPy distribution with
            arrays as parameters, as in ``lambda H: stats.lognorm(0.1, scale=4 * H**0.4)``. It may
            also use `sometimes`, or `normal`, `lognormal` and the like.
    """
    if hasattr(function, "numargs") or not callable(function):
        raise InputError(
            "conditional takes a function of other inputs, such as lambda H: stats.norm(2 * H, 1), "
            f"not {function!r:.80}"
        )
    try:
        inspect.signature(function)
    except ValueError:
        raise InputError(f"conditional cannot see the arguments of {function!r:.80}") from None
    return Conditional(function)


def parents_first(parents: Mapping[str, list[str]]) -> list[str]:
    """The conditional inputs in an order in which each follows those that it depends on."""
    try:
        return [name for name in TopologicalSorter(parents).static_order() if name in parents]
    except CycleError as error:
        first, *rest = map(repr, error.args[1][::-1])
        raise InputError(
            f"the conditional inputs form a cycle: {first} depends on "
            f"{', which depends on '.join(rest)}. Give one of them a law of its own."
        ) from None


@dataclass(frozen=True, eq=False)
class _Quantiles:
    """A continuous law with parameters for each point, by SciPy's quantiles from each side."""

    lower: Callable[[Array], Array]
    upper: Callable[[Array], Array]

    def physical(self, u: Array) -> Array:
        # A family that finds its upper quantiles through 1 - q has none beyond u = 8.2.
        x = self._at(u.clip(-37, 37))
        return (
            x if np.isfinite(x).all() else np.where(np.isfinite(x), x, self._at(u.clip(-8.2, 8.2)))
        )

    def _at(self, u: Array) -> Array:
        # SciPy does no work where a probability is NaN.
        tail, high = ndtr(-abs(u)), u > 0
        with warnings.catch_warnings(action="ignore"):
            above = self.upper(np.where(high, tail, np.nan))
            return np.where(high, above, self.lower(np.where(high, np.nan, tail)))


@dataclass(frozen=True, eq=False)
class _Fixed:
    """The size of a load that is known for each point."""

    size: Any

    def physical(self, u: Array) -> Array:
        return self.size + np.zeros_like(u)


def _varying(name: str, given: Any, count: int) -> tuple[Marginal, Any]:
    """The law that a conditional's function returned, and at which points it is a valid one."""
    from scipy import stats

    law: Marginal
    generator = getattr(given, "dist", given)
    if isinstance(given, Sometimes):
        size = given.distribution
        if isinstance(size, Real | np.ndarray):
            law, allowed = _Fixed(size), np.isfinite(np.asarray(size))
        else:
            law, allowed = _varying(name, size, count)
        law = Intermittent(law, given.chance)
        allowed = allowed & (given.chance >= 0) & (given.chance <= 1)
    elif is_discrete(given) and not is_a(generator, "rv_sample"):
        law = counts = counts_of(name, given)
        least, most = counts.variable.support()
        if not counts.searchable and np.isinf(most).any():
            raise InputError("SciPy has no distribution function for this discrete family")
        allowed = ~np.isnan(least) & np.isfinite(counts.loc)
    elif is_a(given, "ContinuousDistribution"):
        law, allowed = _Quantiles(given.icdf, given.iccdf), ~np.isnan(given.support()[0])
    elif isinstance(generator, stats.rv_continuous) and generator is not given:
        shapes, loc, scale = generator._parse_args(*given.args, **given.kwds)
        allowed = ~np.isnan(given.support()[0]) & np.isfinite(loc) & np.isfinite(scale)
        law = _Quantiles(given.ppf, given.isf)
        if scipy_family(generator) in CLOSED_FORMS:
            law = ClosedForm(generator.name, tuple(map(np.asarray, shapes)), loc, scale)  # type: ignore[arg-type]
    elif hasattr(given, "support"):
        law, allowed = scalar_law(name, given), True
    else:
        raise InputError(f"it returned {given!r:.80}")
    if np.shape(allowed) not in ((), (count,)):
        raise InputError(f"for {count} points its parameters have the shape {np.shape(allowed)}")
    return law, np.broadcast_to(allowed, count)
