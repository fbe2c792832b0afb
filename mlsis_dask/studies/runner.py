"""The runs of one study, on one cluster and one store, so that they share their solves."""

import inspect
import logging
import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from ..analyses.build import as_json
from ..api import check_progress, keep, run_problem
from ..checks import suggestion
from ..definition.problem import Problem, splits
from ..display.messages import say
from ..errors import InputError, MlsisError
from ..estimators.interface import Method
from ..results.result import Result
from ..results.studies import figure, points_group
from ..runtime.session import connect, settle_seed, unwinding_on_sigterm
from ..runtime.settings import Settings, checked_settings
from ..runtime.varied import Labelled, hiding_levels, labelled_levels, with_value
from ..store.root import Store, open_store
from ..usercode.fingerprint import fingerprint

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("mlsis_dask")

_OPTIONS = ("seed", "client", "store", "max_cost", "on_failure", "progress", "repeats", "method")
_IN_CODE = (
    "No solve can be shared between the values, since the value is part of the model's code. To "
    "share them, pass it to the model as a constant input, or state it as a limit with above() or "
    "below()."
)
_IN_FIELD = (
    "No solve can be shared between the values, since the value changes a random field. To share "
    "them, keep the field as it is, and let the model scale or shift it by a constant input."
)


class Sharing(NamedTuple):
    """Whether the values of a sweep or design share their solves."""

    shared: bool
    warnings: list[str]
    hidden: frozenset[int] = frozenset()
    """The levels whose solver changes with the value, behind a `version`."""


@dataclass(frozen=True)
class Family:
    """The problems that a number stands for."""

    make: Callable[[Any], Problem]
    name: str = "value"
    in_code: str = _IN_CODE
    """What to say if the number is part of the solver."""

    def __call__(self, value: float) -> Problem:
        with self.naming(value):
            problem = self.make(value)
        if not isinstance(problem, Problem):
            raise InputError(
                f"make_problem({value!r}) must return a Problem(function, inputs), "
                f"not {problem!r:.80}"
            )
        return problem

    def label(self, value: float) -> str:
        return f"{self.name} = {figure(value)}"

    @contextmanager
    def naming(self, value: float) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, MlsisError):
                raise type(error)(f"at {self.label(value)}: {error}") from error
            error.add_note(f"This happened at {self.label(value)}.")
            raise

    def examine(self, values: Iterable[float]) -> Sharing:
        """Refuse a bad value before any solve, and find out what the values share."""
        distinct, parts = dict.fromkeys(values), []
        labelled: set[Labelled] = set()
        for problem in map(self, distinct):
            labelled |= labelled_levels(problem)
            finest = splits(problem)[-1]
            identities = finest.identities() | {"parameters": finest.parameters}
            parts.append({name: fingerprint(x) for name, x in identities.items()})
        if hidden := hiding_levels(labelled, distinct, self):
            return Sharing(False, [self.in_code] if parts[1:] else [], hidden)
        differing = {name for own in parts for name in own if own[name] != parts[0].get(name)}
        if len(parts) > 1 and not differing:
            unused = f"The problem looks the same whatever {self.name} is. Is it used?"
            return Sharing(True, [unused])
        differing.discard("laws and limits")
        if not differing:
            return Sharing(True, [])
        in_field = all(name.startswith("field") for name in differing)
        return Sharing(False, [_IN_FIELD if in_field else self.in_code])


def as_family(make_problem: object) -> Family:
    if isinstance(make_problem, Family):
        return make_problem
    if isinstance(make_problem, Problem) or not callable(make_problem):
        raise InputError(
            "make_problem must be a function that takes a value and returns a Problem, "
            f"not {make_problem!r:.80}"
        )
    return Family(make_problem, argument_name(make_problem))


def argument_name(function: Callable[..., object]) -> str:
    """What a function calls the value, so that a report can say which number was varied."""
    try:
        first, *_ = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return Family.name
    return Family.name if first.kind is first.VAR_POSITIONAL else first.name


@dataclass(frozen=True)
class Point:
    """A run at one value."""

    value: float
    result: Result
    cost: float
    """That of the solves which the store did not have."""

    def facts(self) -> dict[str, Any]:
        result, answered = self.result, self.result.converged
        lower, upper = result.interval()
        return {
            "value": self.value,
            "probability": result.probability if answered else math.nan,
            "lower": lower,
            "upper": upper,
            "beta": result.beta if answered else math.nan,
            "cov": result.cov,
            "cost": self.cost,
            "converged": answered,
            "reason": result.reason,
            "warnings": "\n".join(result.warnings),
        }


@dataclass
class Runner:
    family: Family
    settings: Settings
    seed: int
    progress: object
    client: "Client | None"
    store: Store
    keeps: bool
    """Whether the store is the user's. Otherwise it is deleted when the study ends."""
    sharing: Sharing
    warnings: list[str] = field(default_factory=list)

    def run(
        self, value: float, method: Method, max_cost: float | None, *, rough: bool = False
    ) -> Point:
        # The problem is made only now, in case making it sets a global or writes a file.
        problem = with_value(self.family(value), self.sharing.hidden, self.family.name, value)
        if self.progress is True:
            say(self.family.label(value))
        if not self.sharing.shared:
            # Each run would report that the solver differs from the latest, which is known.
            self.store.remember(tables=[])
        settings = replace(self.settings, max_cost=max_cost)
        with self.family.naming(value):
            result = run_problem(
                problem,
                method,
                self.client,
                self.store,
                settings,
                self.seed,
                self.progress,
                rough=rough,
                label=self.family.label(value),
            )
        return Point(value, result, _new_cost(result))

    def conclude(self, kind: str, point: Point, study: Mapping[str, Any]) -> Result:
        """The point's result with the study in it, stored if there is a store."""
        result = self.with_study(kind, point, study)
        self.keep(result)
        return result

    def with_study(self, kind: str, point: Point, study: Mapping[str, Any]) -> Result:
        head = {"kind": kind, "name": self.family.name, "at": point.value, "seed": self.seed}
        facts = as_json(head | dict(study))
        return Result(
            point.result._facts | {"study": facts},
            lambda: point.result._contents()[1] | {"study": points_group(facts)},
        )

    def keep(self, result: Result) -> int:
        """Store a result, and give its number; 0 if the user has given no store."""
        return keep(result, self.store) if self.keeps else 0

    def warnings_of(self, points: Sequence[Point]) -> list[str]:
        """The study's own, and then each warning of these runs once, with its values."""
        where: dict[str, list[str]] = {}
        for point in points:
            for warning in point.result.warnings:
                where.setdefault(warning, []).append(figure(point.value))
        name = self.family.name
        return self.warnings + [f"At {name} = {', '.join(at)}: {x}" for x, at in where.items()]


@contextmanager
def open_runner(
    family: Family, values: Iterable[float], options: Mapping[str, Any]
) -> Iterator[Runner]:
    """`options` are the keywords of `estimate`. The problem is tried out at the `values`."""
    for name in options:
        if name not in _OPTIONS:
            raise InputError(f"unknown option {name!r}. {suggestion(name, _OPTIONS)}")
    plain = dict(options)
    client, path, progress = (plain.pop(name, None) for name in ("client", "store", "progress"))
    settings = checked_settings(**plain)
    check_progress(progress)
    sharing = family.examine(values)
    warnings = list(sharing.warnings)
    for warning in warnings:
        logger.warning("%s", warning)
    with ExitStack() as stack:
        stack.enter_context(unwinding_on_sigterm())
        cluster = stack.enter_context(connect(client))
        folder: str | os.PathLike[str] = path
        if path is None:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="mlsis-study-"))
        store = stack.enter_context(open_store(folder))
        seed = settle_seed(settings.seed, store)
        keeps = path is not None
        yield Runner(family, settings, seed, progress, cluster, store, keeps, sharing, warnings)


def _new_cost(result: Result) -> float:
    new = [n - hits for n, hits in zip(result.evaluations, result.cache_hits, strict=True)]
    if not any(result.cache_hits):
        return result.cost
    if not any(new[:-1]):
        return float(new[-1])
    _, costs = result._contents()[1]["levels"].variables["unit_cost"]
    return math.fsum(n * cost for n, cost in zip(new, costs, strict=True) if n)
