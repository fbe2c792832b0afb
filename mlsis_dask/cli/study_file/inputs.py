"""The table [inputs]."""

from typing import Any

from scipy import stats

from ... import checks
from ...checks import at
from ...errors import InputError
from ...inputs import distributions
from ...inputs.conditionals import Conditional, conditional
from ...inputs.intermittent import sometimes
from ...inputs.kinds import scalar_law
from ...inputs.tabled import SCIPY, TabledLaw, law_from
from .functions import StudyScope, read_function
from .keys import LIST, NUMBER, TABLE, TEXT, Schema, canonical, peek, rows, table, typed
from .measurements import read_measured

_KINDS = ["distribution", "field", "from_data", "conditional", "values"]
_CAPITAL_N = "draws"
_FAMILIES = {
    name: law
    for name, law in vars(stats).items()
    if isinstance(law, stats.rv_continuous | stats.rv_discrete)
}


def read_inputs(content: Any, scope: StudyScope) -> Any:
    """Named inputs, or a number of standard normals."""
    if not isinstance(content, dict):
        return content
    with at("inputs"):
        checks.whole("the number of inputs", len(content), high=checks.MAX_DIMENSION)
    # SciPy takes a millisecond to make a distribution, so inputs that are alike share one.
    made: dict[str, Any] = {}
    for name, entry in content.items():
        if repr(entry) not in made:
            made[repr(entry)] = _input(name, entry, scope)
    return {name: made[repr(entry)] for name, entry in content.items()}


def _input(name: str, entry: Any, scope: StudyScope) -> Any:
    where = f"inputs.{name}"
    if not isinstance(typed(where, entry, NUMBER + TABLE), dict):
        return entry
    if peek(entry, "field") is not None:
        from .fields import read_field

        return read_field(where, entry, scope)
    if peek(entry, "conditional") is not None:
        given = table(where, entry, {"conditional": TEXT, "parameters": TABLE})
        with at(where):
            return conditional(read_function(given["conditional"], given, scope))
    if peek(entry, "distribution") is not None:
        return _of_family(name, entry)
    rest = {key: value for key, value in entry.items() if canonical(key) != "chance"}
    if peek(entry, "from_data") is not None:
        law = read_measured(where, rest, scope.folder)
    elif peek(entry, "values") is not None:
        law = _listed(where, rest)
    else:
        near = checks.suggestion(next(iter(entry), ""), _KINDS)
        raise InputError(f"{where} needs the key distribution or field, or another kind. {near}")
    with at(where):
        return law if rest == entry else sometimes(law, peek(entry, "chance"))


def _listed(where: str, entry: dict[str, Any]) -> Any:
    given = table(where, entry, {"values": LIST, "probabilities": LIST})
    with at(where):
        values = [checks.number("each of values", value) for value in given["values"]]
        chances = [checks.number("each probability", p) for p in given.get("probabilities", ())]
        if len(chances) != len(values):
            raise InputError(f"give a list of {len(values)} probabilities, one for each of values")
        if len(set(values)) < len(values):
            raise InputError("values has a number twice: keep one, with the sum of its chances")
        if min(chances, default=0) < 0 or abs(sum(chances) - 1) > 1e-6:
            raise InputError(
                "probabilities must not be negative and must sum to 1. "
                f"These sum to {sum(chances):.9g}."
            )
        return stats.rv_discrete(values=(values, chances))


def _of_family(name: str, entry: dict[str, Any]) -> Any:
    where = f"inputs.{name}"
    family = _family(where, peek(entry, "distribution"))
    required, optional = _parameters(family)
    spelt = {key.lower(): key for key in [*required, *optional, "chance"]}
    if {"n", "N"} <= {*required}:
        # Letter case tells two of this family's parameters apart, so one gets a key of its own.
        entry = {_CAPITAL_N if key == "N" else key: value for key, value in entry.items()}
        spelt |= {"n": "n", _CAPITAL_N: "N"}
    tabled = peek(entry, "given") is not None
    # The Poisson binomial law has a list as its one parameter.
    kinds = NUMBER + LIST if tabled or family == f"{SCIPY}poisson_binom" else NUMBER
    keys: Schema = {"distribution": TEXT, "given": TEXT} | dict.fromkeys(spelt, kinds)
    given = table(where, entry, {**keys, "at": LIST} if tabled else keys)
    parameters = {spelt[key]: value for key, value in given.items() if key in spelt}
    with at(where):
        if missing := [key for key in required if key not in parameters]:
            raise InputError(f"{family} needs {' and '.join(missing)}")
        if not tabled:
            return _checked_law(family, parameters)
        for value, row in rows(given.get("at"), parameters):
            with at(f"where {given['given']} = {value:g}"):
                scalar_law(name, _checked_law(family, row))
        return Conditional(TabledLaw(family, given["at"], parameters), (given["given"],))


def _family(where: str, written: Any) -> str:
    family = typed(f"{where}.distribution", written, TEXT).strip().lower()
    if family.startswith(SCIPY):
        family = family.removeprefix(SCIPY).removeprefix("stats.")
        if family not in _FAMILIES:
            near = checks.suggestion(family, _FAMILIES).partition("Choose")[0]
            raise InputError(
                f"{where}.distribution: scipy.stats has no distribution {family!r}. {near}"
            )
        return SCIPY + family
    if family not in distributions.__all__:
        raise InputError(
            f"{where}.distribution: unknown distribution {family!r}. "
            + checks.suggestion(family, distributions.__all__)
            + f' For one of SciPy\'s, write "{SCIPY}{family if family in _FAMILIES else "NAME"}".'
        )
    return family


def _parameters(family: str) -> tuple[list[str], list[str]]:
    """The parameters that a family needs, and those that it may have."""
    if not family.startswith(SCIPY):
        return [], ["mean", "std", "cov", *(["lower", "upper"] if family == "uniform" else [])]
    law = _FAMILIES[family.removeprefix(SCIPY)]
    shapes = (law.shapes or "").replace(",", " ").split()
    return shapes, ["loc"] if isinstance(law, stats.rv_discrete) else ["loc", "scale"]


def _checked_law(family: str, given: dict[str, Any]) -> Any:
    parameters: dict[str, Any] = {
        key: [checks.number(key, x) for x in value]
        if isinstance(value, list)
        else checks.number(key, value)
        for key, value in given.items()
    }
    if given.keys() & {"lower", "upper"}:
        if given.keys() - {"chance"} != {"lower", "upper"}:
            raise InputError("give either lower and upper, or the mean and std or cov")
        checks.number("upper", given["upper"], above=given["lower"])
    elif not family.startswith(SCIPY) and "mean" not in given:
        raise InputError("give the mean, and std or cov")
    return law_from(family, parameters)
