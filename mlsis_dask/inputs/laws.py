"""One view of SciPy's two kinds of distribution: frozen ones, and those like `stats.Normal`.

`side` is 1 for the upper tail and -1 for the lower, which is mirrored: positions are side · x.
"""

import copyreg
import io
import pickle
from dataclasses import dataclass
from typing import Any, NoReturn

import cloudpickle
import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class FrozenLaw:
    """A frozen distribution at location 0 and scale 1, so that values near 0 keep their digits."""

    generator: Any
    shapes: tuple[float, ...]
    loc: float
    scale: float
    family: str | None
    """SciPy's name for it, unless it is a user's own."""

    def has_formula(self, function: str) -> bool:
        """Whether the family has its own formula for "pdf" or "cdf"."""
        kinds = [kind for kind in type(self.generator).__mro__ if kind.__name__ != "rv_continuous"]
        return any(
            f"_{function}" in vars(kind) or f"_log{function}" in vars(kind) for kind in kinds
        )

    def quantile(self, side: int, u: Any) -> Any:
        inverse = self.generator.isf if side > 0 else self.generator.ppf
        return side * inverse(ndtr(-u), *self.shapes)

    def exceedance(self, side: int, x: Array) -> Array:
        return (self.generator.sf if side > 0 else self.generator.cdf)(side * x, *self.shapes)

    def logpdf(self, x: Array) -> Array:
        return self.generator.logpdf(x, *self.shapes)

    def end(self, side: int) -> float:
        return side * float(self.generator.support(*self.shapes)[side > 0])

    def description(self) -> object:
        from scipy import stats

        own = {k: v for k, v in vars(self.generator).items() if k not in vars(stats.norm)}
        kind = self.family or (type(self.generator), self.generator.a, self.generator.b, own)
        return kind, self.shapes, self.loc, self.scale


@dataclass(frozen=True, eq=False)
class VariableLaw:
    variable: Any
    family: str | None = None
    shapes: tuple[float, ...] = ()
    loc: float = 0.0
    scale: float = 1.0

    def has_formula(self, function: str) -> bool:
        """These compute a missing function to a relative tolerance, which does as well."""
        return True

    def quantile(self, side: int, u: Any) -> Any:
        return side * (self.variable.iccdf if side > 0 else self.variable.icdf)(ndtr(-u))

    def exceedance(self, side: int, x: Array) -> Array:
        return (self.variable.ccdf if side > 0 else self.variable.cdf)(side * x)

    def logpdf(self, x: Array) -> Array:
        return self.variable.logpdf(x)

    def end(self, side: int) -> float:
        return side * float(self.variable.support()[side > 0])

    def description(self) -> object:
        with np.printoptions(floatmode="unique", threshold=2**31):
            return repr(self.variable)

    def __reduce__(self) -> tuple[Any, ...]:
        file = io.BytesIO()
        VariablePickler(file).dump(self.variable)
        return _unpickle_variable, (file.getvalue(),)


class VariablePickler(cloudpickle.Pickler):
    """Pickled the usual way, ``stats.Normal(mu=8, sigma=2)`` comes back as a standard normal.

    Its ``__new__`` picks that class when called without arguments, so this goes around it.
    """

    def reducer_override(self, obj: Any) -> Any:
        if is_a(obj, "ContinuousDistribution"):
            return copyreg._reconstructor, (type(obj), object, None), vars(obj)  # type: ignore[attr-defined]
        return super().reducer_override(obj)


def _unpickle_variable(data: bytes) -> VariableLaw:
    return VariableLaw(pickle.loads(data))


Law = FrozenLaw | VariableLaw


def law_of(name: str, given: Any) -> Law:
    """The continuous distribution of the input `name`, or an error that says what is wrong."""
    from scipy import stats

    generator = getattr(given, "dist", given)
    if is_a(given, "ContinuousDistribution") or is_a(given, "Mixture"):
        check_parameters(name, given.support())
        if isinstance(given, stats.Normal):
            return VariableLaw(given, "norm", (), float(given.mu), float(given.sigma))
        return VariableLaw(given)
    if not isinstance(generator, stats.rv_continuous):
        raise InputError(
            f"input {name!r} must be a SciPy distribution of one variable, such as "
            f"stats.norm(8, 1), or a number, or a RandomField. It is {given!r:.80}."
        )
    family = scipy_family(generator)
    if generator is given and (family or generator.numargs):
        refuse_family(name)
    arguments, keywords = getattr(given, "args", ()), getattr(given, "kwds", {})
    try:
        check_parameters(name, generator.support(*arguments, **keywords))
    except TypeError:
        raise InputError(f"input {name!r} has parameters that are not numbers") from None
    shapes, loc, scale = generator._parse_args(*arguments, **keywords)
    if not np.isfinite([loc, scale]).all():
        raise InputError(f"input {name!r} has a location or scale that is not finite")
    if family == "vonmises":
        # The density of `vonmises` repeats without end, so its form on one turn is used.
        generator = stats.vonmises_line
    return FrozenLaw(generator, tuple(map(float, shapes)), float(loc), float(scale), family)


def scipy_family(generator: Any) -> str | None:
    """SciPy's name for a family, or None for a user's own."""
    from scipy import stats

    name = str(generator.name)
    return name if type(generator) is type(getattr(stats, name, None)) else None


def refuse_family(name: str) -> NoReturn:
    raise InputError(
        f"input {name!r} is a family of distributions. Call it with its parameters, as in "
        "stats.norm(8, 1)."
    )


def check_parameters(name: str, support: tuple[Any, Any]) -> None:
    if np.ndim(support[0]):
        raise InputError(
            f"input {name!r} has arrays as parameters. Give each variable as an input of its own."
        )
    if np.isnan(support).any():
        raise InputError(
            f"input {name!r} has parameters that its family does not allow, such as a scale that "
            "is not positive"
        )


def is_a(value: object, name: str) -> bool:
    """By name, since SciPy does not export the base classes of its newer distributions."""
    kinds = type(value).__mro__
    return any(kind.__name__ == name and kind.__module__.startswith("scipy.") for kind in kinds)
