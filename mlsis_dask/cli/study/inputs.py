"""The tables [inputs] and [correlation]."""

from pathlib import Path
from typing import Any

from scipy import stats

from ... import checks
from ...errors import InputError
from ...inputs import distributions
from .keys import NUMBER, TABLE, TEXT, at, peek, table, typed
from .measurements import read_measured

_BY_MOMENTS = {"distribution": TEXT, "mean": NUMBER, "std": NUMBER, "cov": NUMBER}
_BY_BOUNDS = {"lower": NUMBER, "upper": NUMBER}
_SCIPY = "scipy."
_FAMILIES = {name: law for name, law in vars(stats).items() if isinstance(law, stats.rv_continuous)}


def read_inputs(content: Any, folder: Path) -> Any:
    """Named inputs, or a number of standard normals."""
    if not isinstance(content, dict):
        return content
    with at("inputs"):
        checks.whole("the number of inputs", len(content), high=checks.MAX_DIMENSION)
    # SciPy takes a millisecond to make a distribution, so inputs that are alike share one.
    made: dict[str, Any] = {}
    for name, entry in content.items():
        if repr(entry) not in made:
            made[repr(entry)] = _input(f"inputs.{name}", entry, folder)
    return {name: made[repr(entry)] for name, entry in content.items()}


def read_correlation(content: dict[str, Any]) -> dict[tuple[str, str], float]:
    pairs = {}
    for first, partners in content.items():
        if not isinstance(partners, dict):
            raise InputError(f"correlation.{first} must name two inputs, as in R.S = 0.3")
        for second, value in partners.items():
            pairs[first, second] = typed(f"correlation.{first}.{second}", value, NUMBER)
    return pairs


def _input(where: str, entry: Any, folder: Path) -> Any:
    if not isinstance(typed(where, entry, NUMBER + TABLE), dict):
        return entry
    if peek(entry, "field") is not None:
        from .fields import read_field

        return read_field(where, entry, folder)
    if peek(entry, "from_data") is not None:
        return read_measured(where, entry, folder)
    family = peek(entry, "distribution")
    if family is None:
        near = checks.suggestion(next(iter(entry), ""), ["distribution", "field", "from_data"])
        raise InputError(f"{where} needs the key distribution or field, or from_data. {near}")
    family = typed(f"{where}.distribution", family, TEXT).strip().lower()
    if family.startswith(_SCIPY):
        return _from_scipy(where, entry, family.removeprefix(_SCIPY).removeprefix("stats."))
    if family not in distributions.__all__:
        exists = family in _FAMILIES
        raise InputError(
            f"{where}.distribution: unknown distribution {family!r}. "
            + checks.suggestion(family, distributions.__all__)
            + f' For one of SciPy\'s, write "{_SCIPY}{family if exists else "NAME"}".'
        )
    given = table(where, entry, _BY_MOMENTS | (_BY_BOUNDS if family == "uniform" else {}))
    del given["distribution"]
    with at(where):
        if given.keys() & _BY_BOUNDS:
            return _uniform(given)
        if "mean" not in given:
            raise InputError("give the mean, and std or cov")
        return getattr(distributions, family)(**given)


def _uniform(given: dict[str, float]) -> Any:
    if given.keys() != _BY_BOUNDS.keys():
        raise InputError("give either lower and upper, or the mean and std or cov")
    lower = checks.number("lower", given["lower"])
    return stats.uniform(lower, checks.number("upper", given["upper"], above=lower) - lower)


def _from_scipy(where: str, entry: dict[str, Any], family: str) -> Any:
    if family not in _FAMILIES:
        near = checks.suggestion(family, _FAMILIES).partition("Choose")[0]
        raise InputError(
            f"{where}.distribution: scipy.stats has no continuous distribution {family!r}. {near}"
        )
    shapes = {name.lower(): name for name in (_FAMILIES[family].shapes or "").split(", ") if name}
    keys = {"distribution": TEXT} | dict.fromkeys([*shapes, "loc", "scale"], NUMBER)
    given = table(where, entry, keys)
    del given["distribution"]
    with at(where):
        if missing := [name for name in shapes if name not in given]:
            raise InputError(f"{_SCIPY}{family} needs {' and '.join(missing)}")
        return _FAMILIES[family](
            **{shapes.get(key, key): checks.number(key, value) for key, value in given.items()}
        )
