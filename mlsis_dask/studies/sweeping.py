"""`sweep`: the failure probability at each of several values of a number."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..definition.problem import Problem
from ..errors import InputError
from ..estimators.interface import Method
from ..results.result import Result
from ..results.studies import Study, figure, points_group
from ..runtime.settings import Settings, checked_settings
from ..store.results import next_number
from .family import Family, as_family
from .runner import Point, open_runner

if TYPE_CHECKING:
    from xarray import Dataset

logger = logging.getLogger("mlsis_dask")

MAX_VALUES = 1000
"""Each value is a whole run, so more are a mistake, such as an array of samples."""


def sweep(
    make_problem: Callable[[Any], Problem],
    values: Iterable[float],
    method: Method | None = None,
    **options: Any,
) -> "Dataset":
    """Estimate the failure probability of `make_problem(value)` for each of the values.

    The runs share their solves, with or without a store.

    Args:
        make_problem: A function that takes a value and returns a `Problem`.
        values: The numbers, which are run in this order.
        method: The method of each run. By default `Auto()`.
        **options: Those of `estimate`. They hold for each run, so `max_cost` is what one value may
            cost.

    Returns:
        A Dataset over `value`, with `probability`, its 95% interval `lower` and `upper`, `cov`,
        `beta`, and the `cost` of new solves. Where `converged` is false, `probability`, its
        interval and `beta` are NaN, and `reason` says why.
    """
    family, settings = as_family(make_problem), checked_settings(method=method, **options)
    study = run_sweep(family, values, settings).to_dict()["study"]
    if not study["converged"]:
        logger.warning("The sweep has %s", study["reason"])
    return as_dataset(study)


def run_sweep(family: Family, values: object, settings: Settings) -> Result:
    """The last value's result, with the whole sweep in it."""
    numbers = checked_values(values)
    points: list[Point] = []
    rows: list[dict[str, Any]] = []
    with open_runner(family, numbers, settings) as runner:
        for value in numbers:
            points.append(runner.run(value, settings.method, settings.max_cost))
            store = runner.driver.store
            number = next_number(store.path) if store and runner.keeps else 0
            rows.append(points[-1].facts() | {"number": number})
            reason = _reason(family, points, len(numbers))
            study = {
                "converged": not reason,
                "reason": reason,
                "warnings": runner.warnings_of(points),
                "cost": sum(point.cost for point in points),
                "points": rows,
            }
            # A replay has the number of the result that it repeats.
            rows[-1]["number"] = runner.keep(runner.with_study("sweep", points[-1], study))
        result = runner.with_study("sweep", points[-1], study)
        runner.show(result)
        return result


def as_dataset(study: Study) -> "Dataset":
    import xarray as xr

    attributes = {name: fact for name, fact in study.items() if name not in ("points", "at")}
    return xr.Dataset(points_group(study).variables, attrs=attributes)


def checked_values(values: Any) -> list[float]:
    """Whole numbers stay integers, since a model may count with them."""
    if hasattr(values, "__array__"):
        values = np.asarray(values).tolist()
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"values must be a list of numbers, not {values!r:.80}")
    numbers: list[float] = []
    for index, value in enumerate(values):
        if index == MAX_VALUES:
            raise InputError(f"a sweep takes at most {MAX_VALUES:,} values, each a whole run")
        number = checks.number(f"values[{index}]", value)
        numbers.append(
            int(value) if isinstance(value, Integral) and abs(number) < 2**63 else number
        )
    if not numbers:
        raise InputError("values is empty: give at least one number")
    return numbers


def _reason(family: Family, points: Sequence[Point], count: int) -> str:
    failed = [point for point in points if not point.result.converged]
    parts = [f"only {len(points)} of its {count} values so far"] if len(points) < count else []
    if failed:
        where = ", ".join(figure(point.value) for point in failed)
        first = f"at {figure(failed[0].value)}, " if len(failed) > 1 else ""
        parts.append(f"no answer at {family.name} = {where}: {first}{failed[0].result.reason}")
    return ", and ".join(parts)
