"""Small failure probabilities of expensive models, by multilevel importance sampling on Dask.

The names in ``__all__`` are the public interface; every other module is internal. They load on
first use, so that the command line and the workers import only what they need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import models, problems
    from .api import estimate, load, solves
    from .definition.limits import above, below
    from .definition.problem import Level, Problem
    from .definition.systems import parallel, series
    from .errors import ClusterError, InputError, MlsisError, SolveError, StoreError
    from .estimators.auto import Auto
    from .estimators.form import FORM, SORM
    from .estimators.mlsis import MLSIS, SIS
    from .estimators.mlsus import MLSuS, SuS
    from .estimators.monte_carlo import MonteCarlo
    from .inputs import copulas
    from .inputs.conditionals import conditional
    from .inputs.distributions import gamma, gumbel, lognormal, normal, uniform, weibull
    from .inputs.fields.random_field import RandomField
    from .inputs.intermittent import sometimes
    from .inputs.measured.from_data import from_data
    from .results.result import Result
    from .studies.designing import design
    from .studies.sweeping import sweep

__version__ = "0.1.0"

__all__ = [
    "FORM",
    "MLSIS",
    "SIS",
    "SORM",
    "Auto",
    "ClusterError",
    "InputError",
    "Level",
    "MLSuS",
    "MlsisError",
    "MonteCarlo",
    "Problem",
    "RandomField",
    "Result",
    "SolveError",
    "StoreError",
    "SuS",
    "above",
    "below",
    "conditional",
    "copulas",
    "design",
    "estimate",
    "from_data",
    "gamma",
    "gumbel",
    "load",
    "lognormal",
    "models",
    "normal",
    "parallel",
    "problems",
    "series",
    "solves",
    "sometimes",
    "sweep",
    "uniform",
    "weibull",
]

_HOMES = {
    "api": "estimate load solves",
    "errors": "ClusterError InputError MlsisError SolveError StoreError",
    "estimators.auto": "Auto",
    "estimators.form": "FORM SORM",
    "estimators.mlsis": "MLSIS SIS",
    "estimators.mlsus": "MLSuS SuS",
    "estimators.monte_carlo": "MonteCarlo",
    "inputs.conditionals": "conditional",
    "inputs.intermittent": "sometimes",
    "inputs.distributions": "gamma gumbel lognormal normal uniform weibull",
    "inputs.fields.random_field": "RandomField",
    "definition.limits": "above below",
    "inputs.measured.from_data": "from_data",
    "definition.problem": "Level Problem",
    "definition.systems": "parallel series",
    "results.result": "Result",
    "studies.designing": "design",
    "studies.sweeping": "sweep",
}


def __getattr__(name: str) -> Any:
    if name in ("models", "problems"):
        return import_module(f".{name}", __name__)
    if name == "copulas":
        return import_module(".inputs.copulas", __name__)
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
