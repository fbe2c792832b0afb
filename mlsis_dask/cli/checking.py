"""`mlsis check`: a few solves on each level, to find mistakes before a long run."""

import math
import time
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..checks import MAX_NUMBERS, whole
from ..definition.problem import Problem
from ..display.messages import say
from ..usercode.shipping import pack
from .limits import RecordedThreshold, limit_doubts, recorded_thresholds
from .study.study import Study

_MAX_POINTS = 100_000  # They are all solved in this process, one level after the other.
_LOW_CORRELATION = 0.9  # Below it, a level leaves a fifth of the finest one's variance unexplained.


@dataclass(frozen=True)
class LevelFacts:
    """What the solves of one level show. A figure is None if too few of them gave a value."""

    level: int
    dim: int
    seconds_per_solve: float
    failed: int
    at_median: float | None
    """g where every input is at its median."""
    mean: float | None
    std: float | None
    correlation: float | None
    """With the finest level."""
    difference: float | None
    """Root mean square of the difference from the finest level."""


@dataclass(frozen=True)
class FieldFacts:
    name: str
    level: int | None
    """None if the field is the same on all levels."""
    points: int
    extent: list[list[float]]
    """The least and the greatest coordinate on each axis."""
    modes: int
    share: float

    def __str__(self) -> str:
        level = "" if self.level is None else f" on level {self.level}"
        spans = zip("xyz", self.extent, strict=False)
        extent = ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, (low, high) in spans)
        return (
            f"Field {self.name}{level}: {self.points} points, {extent}; {self.modes} modes, with "
            f"a share of {self.share:.3f} of the variance"
        )


@dataclass(frozen=True)
class Findings:
    name: str | None
    method: str
    points: int
    levels: list[LevelFacts]
    fields: list[FieldFacts]
    warnings: list[str]
    ready: bool
    """False if failed solves would end a run."""

    def __str__(self) -> str:
        rows = [["level", "dim", "time per solve", "failed", "g at median", "mean g", "std g"]]
        rows[0] += ["correlation", "rms difference"]
        for facts in self.levels:
            row = [str(facts.level), str(facts.dim), _duration(facts.seconds_per_solve)]
            row += [str(facts.failed), *map(_figure, (facts.at_median, facts.mean, facts.std))]
            rows.append([*row, _figure(facts.correlation, ".5f"), _figure(facts.difference)])
        several = len(self.levels) > 1
        columns = list(zip(*rows, strict=True))[: None if several else -2]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join(
            [
                f"{self.name or 'The problem'}: {self.points} random points on each level, and "
                f"the median point twice; method {self.method}",
                "",
                *("  ".join(row) for row in zip(*padded, strict=True)),
                *(["Correlation and difference are against the finest level."] * several),
                "",
                *map(str, self.fields),
                *([""] if self.fields else []),
                *(f"Warning: {warning}" for warning in self.warnings),
                "Ready to run." if self.ready else "Not ready: a run would stop at a failed solve.",
            ]
        )


@dataclass(frozen=True)
class _LevelSolves:
    values: Array
    at_median: Array
    """(2,): from the first solve and from the last."""
    seconds: float
    failures: list[str]
    thresholds: list[RecordedThreshold]


def examine(study: Study, points: int) -> Findings:
    problem = study.problem
    points = whole("--points", points, low=3, high=min(_MAX_POINTS, MAX_NUMBERS // problem.dim))
    study.validate()
    if study.cluster.cluster is not None:
        study.job_script()
    if study.cluster.workers != 0:
        pack(problem)
    u = np.random.default_rng(0).standard_normal((points, problem.dim))
    trials = [_solve_level(problem, level, u) for level in range(len(problem.levels))]
    levels = [_facts(problem, level, trial, trials[-1]) for level, trial in enumerate(trials)]
    warnings = [
        f"level {facts.level} {doubt}"
        for facts, trial in zip(levels, trials, strict=True)
        for doubt in _doubts(facts, trial, levels[-1])
    ]
    tolerated = study.options.get("on_failure", "raise").lower() != "raise"
    ready = tolerated or not any(trial.failures for trial in trials)
    fields = [facts for name in problem.fields for facts in _field_facts(problem, name)]
    return Findings(problem.name, study.method or "auto", points, levels, fields, warnings, ready)


def _field_facts(problem: Problem, name: str) -> list[FieldFacts]:
    field = problem._inputs.fields[name]  # type: ignore[index]
    facts = []
    for level, (modes, share) in enumerate(zip(field.modes, field.shares, strict=True)):
        points = field.points(level)
        extent = np.column_stack([points.min(axis=0), points.max(axis=0)]).tolist()
        own_level = level if len(field.modes) > 1 else None
        facts.append(FieldFacts(name, own_level, len(points), extent, modes, share))
    return facts


def _solve_level(problem: Problem, level: int, u: Array) -> _LevelSolves:
    say(f"Solving {len(u) + 2} points on level {level}")
    failures = []

    def solve(points: Array) -> Array:
        values, failed = problem.solve(points, level)
        for row, message in failed.items():
            failures.append(f"{problem.describe(points[row], level)}: {message}")
        return values

    # The first solve pays for imports and compilation, so it is not timed.
    median = np.zeros_like(u[:1])
    first = solve(median)
    with recorded_thresholds(problem.levels[level].function) as thresholds:
        start = time.perf_counter()
        values = solve(u)
        seconds = (time.perf_counter() - start) / len(u)
    return _LevelSolves(values, np.append(first, solve(median)), seconds, failures, thresholds)


def _facts(problem: Problem, level: int, trial: _LevelSolves, finest: _LevelSolves) -> LevelFacts:
    own = trial.values[np.isfinite(trial.values)]
    both = np.isfinite(trial.values) & np.isfinite(finest.values)
    ours, theirs = trial.values[both], finest.values[both]
    compared = trial is not finest and len(ours) >= 3
    with np.errstate(all="ignore"):
        figures = [
            trial.at_median[0],
            own.mean() if len(own) else math.nan,
            own.std(ddof=1) if len(own) > 1 else math.nan,
            np.corrcoef(ours, theirs)[0, 1] if compared else math.nan,
            np.sqrt(np.mean((ours - theirs) ** 2)) if compared else math.nan,
        ]
    known = [float(x) if math.isfinite(x) else None for x in figures]
    return LevelFacts(level, problem.dims[level], trial.seconds, len(trial.failures), *known)


def _doubts(facts: LevelFacts, trial: _LevelSolves, finest: LevelFacts) -> list[str]:
    first, last = trial.at_median
    doubts = []
    if trial.failures:
        doubts.append(f"gave no value in {facts.failed} solves. The first had {trial.failures[0]}")
    doubts += limit_doubts(first, trial.values[np.isfinite(trial.values)], trial.thresholds)
    if np.isfinite(trial.at_median).all() and abs(first - last) > 1e-6 * (facts.std or 0):
        doubts.append(
            f"gave {first:.12g} and then {last:.12g} at the same point. The estimators and the "
            "cache need a solver that repeats itself."
        )
    if facts.correlation is not None and facts.correlation < _LOW_CORRELATION:
        doubts.append(
            f"follows the finest level poorly (correlation {facts.correlation:.2f}), so it will "
            "save little."
        )
    elif facts.difference is not None and facts.difference > (finest.std or math.inf):
        doubts.append("differs from the finest level by more than g varies. Is it too coarse?")
    # Below a millisecond, the timing of so few solves is mostly overhead.
    if facts.seconds_per_solve > max(1e-3, 2 * finest.seconds_per_solve):
        doubts.append("is slower than the finest level. List the levels from coarse to fine.")
    return doubts


def _figure(value: float | None, form: str = ".4g") -> str:
    return "-" if value is None else format(value, form)


def _duration(seconds: float) -> str:
    units = [(1e-3, 1e-6, "µs"), (1, 1e-3, "ms"), (600, 1, "s"), (math.inf, 60, "min")]
    return next(f"{seconds / unit:.3g} {name}" for below, unit, name in units if seconds < below)
