"""`mlsis check`: a few solves on each level, to find mistakes before a long run."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..analyses.input_table import input_rows
from ..arrays import Array
from ..checks import MAX_NUMBERS, whole
from ..definition.limits import Bound
from ..definition.outputs import joined
from ..definition.problem import Problem, splits, without_limits
from ..definition.split import SplitLevel
from ..display.messages import say
from ..inputs.measured.fitting import fit_warnings
from ..results.formats import percent
from ..usercode.shipping import pack
from .findings import FieldFacts, Findings, LevelFacts, MarginFacts, OutputFacts
from .invocation import Invocation
from .limit_doubts import bound_doubt, margin_doubts
from .run_forecast import forecast

_MAX_POINTS = 100_000  # They are all solved in this process, one level after the other.
_LOW_CORRELATION = 0.9  # Below it, a level leaves a fifth of the finest one's variance unexplained.


@dataclass(frozen=True)
class _LevelSolves:
    """Arrays have a row for each point. The first and the last point are the median."""

    split: SplitLevel
    u: Array
    outputs: dict[str, Array]
    margins: dict[str, Array]
    """Of each named limit, with NaN where the solve failed."""
    seconds: float
    failures: list[str]
    has_limits: bool
    """Whether the user stated limits, and not g or a solver's own threshold."""

    @property
    def g(self) -> Array:
        return np.min(list(self.margins.values()), axis=0)

    @property
    def shows_limits(self) -> bool:
        return self.has_limits or len(self.margins) > 1

    def thresholds(self, name: str) -> list[Bound]:
        """Those in a limit, but for the 0 below which a value that is g fails."""
        bounds = [x for x in self.split.limits.named[name].leaves() if isinstance(x, Bound)]
        return [x for x in bounds if self.has_limits or x.above or x.limit != 0]


def examine(invocation: Invocation, points: int) -> Findings:
    problem = invocation.problem
    points = whole("--points", points, low=3, high=min(_MAX_POINTS, MAX_NUMBERS // problem.dim))
    invocation.validate()
    if invocation.cluster.cluster is not None:
        invocation.job_script()
    if invocation.cluster.workers != 0:
        pack(without_limits(problem))
    u = np.random.default_rng(0).standard_normal((points, problem.dim))
    trials = [_solve_level(problem, split, u) for split in splits(problem)]
    levels = [_facts(problem, trial, trials[-1]) for trial in trials]
    measured = problem._inputs.measured
    warnings = list(fit_warnings(measured)) + [
        warning
        for facts, trial in zip(levels, trials, strict=True)
        for warning in _warnings(facts, trial, levels[-1])
    ]
    tolerated = invocation.settings.on_failure != "raise"
    ready = tolerated or not any(trial.failures for trial in trials)
    fields = [facts for name in problem.fields for facts in _field_facts(problem, name)]
    method, inputs = invocation.method or "auto", input_rows(problem)
    expected = forecast(invocation, [trial.seconds for trial in trials])
    read = {name: str(one) for name, one in measured.items()}
    return Findings(
        problem.name, method, points, inputs, read, levels, fields, expected, warnings, ready
    )


def _field_facts(problem: Problem, name: str) -> list[FieldFacts]:
    field = problem._inputs.fields[name]
    facts = []
    for level, (modes, share) in enumerate(zip(field.modes, field.shares, strict=True)):
        points = field.points(level)
        extent = np.column_stack([points.min(axis=0), points.max(axis=0)]).tolist()
        own_level = level if len(field.modes) > 1 else None
        facts.append(FieldFacts(name, own_level, len(points), extent, modes, share))
    return facts


def _solve_level(problem: Problem, split: SplitLevel, random: Array) -> _LevelSolves:
    say(f"Solving {len(random) + 2} points on level {split.index}")
    median = np.zeros_like(random[:1])
    # The first solve pays for imports and compilation, so it is not timed.
    batches = [split.solve(median)]
    start = time.perf_counter()
    batches.append(split.solve(random))
    seconds = (time.perf_counter() - start) / len(random)
    solved = joined([*batches, split.solve(median)], split.who)
    u = np.vstack([median, random, median])
    each, failed = split.judged(u, solved)
    outputs = solved.layout.named(solved.values)
    margins = dict(zip(split.limits.named, each, strict=True))
    failures = [f"{problem.describe(u[row], split.index)}: {failed[row]}" for row in sorted(failed)]
    return _LevelSolves(split, u, outputs, margins, seconds, failures, problem._limits is not None)


def _facts(problem: Problem, trial: _LevelSolves, finest: _LevelSolves) -> LevelFacts:
    references = {} if trial is finest else finest.margins
    limits = {name: _figures(g, references.get(name)) for name, g in trial.margins.items()}
    compared = {bound.output for name in trial.margins for bound in trial.thresholds(name)}
    return LevelFacts(
        **vars(_figures(trial.g, None if trial is finest else finest.g)),
        level=trial.split.index,
        dim=problem.dims[trial.split.index],
        seconds_per_solve=trial.seconds,
        failed=len(trial.failures),
        outputs={
            name: _output_facts(values)
            for name, values in trial.outputs.items()
            if trial.has_limits or name in compared
        },
        limits=limits if trial.shows_limits else {},
    )


def _output_facts(values: Array) -> OutputFacts:
    known = values[np.isfinite(values)]
    extent = (float(known.min()), float(known.max())) if known.size else (None, None)
    return OutputFacts(values.shape[1] if values.ndim > 1 else None, *extent)


def _figures(margin: Array, finest: Array | None) -> MarginFacts:
    random = margin[1:-1]
    reference = np.full_like(random, np.nan) if finest is None else finest[1:-1]
    own = random[np.isfinite(random)]
    both = np.isfinite(random) & np.isfinite(reference)
    ours, theirs = random[both], reference[both]
    with np.errstate(all="ignore"):
        figures = [
            margin[0],
            own.mean() if len(own) else math.nan,
            own.std(ddof=1) if len(own) > 1 else math.nan,
            np.corrcoef(ours, theirs)[0, 1] if len(ours) >= 3 else math.nan,
            np.sqrt(np.mean((ours - theirs) ** 2)) if len(ours) >= 3 else math.nan,
        ]
    return MarginFacts(*[float(x) if math.isfinite(x) else None for x in figures])


def _warnings(facts: LevelFacts, trial: _LevelSolves, finest: LevelFacts) -> Iterator[str]:
    level = f"level {facts.level}"
    if trial.failures:
        yield f"{level} gave no value in {facts.failed} solves. The first had {trial.failures[0]}"
    # A limit that reads an input varies, even if no input reaches the solver.
    is_constant = bool(trial.outputs) and all((y == y[0]).all() for y in trial.outputs.values())
    if is_constant:
        yield f"{level} gave the same value at every point. Do the inputs reach the solver?"
    for name, margin in trial.margins.items():
        own = facts.limits.get(name, facts)
        reference = finest.limits.get(name, finest)
        doubts = [] if is_constant else _limit_doubts(trial, name)
        for doubt in [*doubts, *_solver_doubts(margin, own, reference)]:
            yield f"{level}, for {name!r}, {doubt}" if trial.shows_limits else f"{level} {doubt}"
    # Below a millisecond, the timing of so few solves is mostly overhead.
    if facts.seconds_per_solve > max(1e-3, 2 * finest.seconds_per_solve):
        yield f"{level} is slower than the finest level. List the levels from coarse to fine."


def _limit_doubts(trial: _LevelSolves, name: str) -> list[str]:
    margin, split = trial.margins[name], trial.split
    rows = 1 + np.flatnonzero(np.isfinite(margin[1:-1]))
    doubts = []
    prefix = "" if trial.has_limits else "fails_"
    for bound in trial.thresholds(name) if len(rows) else ():
        output = trial.outputs[bound.output][rows].reshape(len(rows), -1)
        limit = np.asarray(bound.limit)
        if isinstance(bound.limit, str):
            inputs = split.inputs.physical(trial.u[rows], [bound.limit], split.index)
            limit = inputs[bound.limit].reshape(len(rows), -1)
        doubts.append(bound_doubt(bound, output, np.broadcast_to(limit, output.shape), prefix))
    return list(filter(None, doubts)) or margin_doubts(margin[0], margin[rows])


def _solver_doubts(margin: Array, facts: MarginFacts, finest: MarginFacts) -> Iterator[str]:
    first, last = margin[0], margin[-1]
    if np.isfinite([first, last]).all() and abs(first - last) > 1e-6 * (facts.std or 0):
        noise = abs(first - last) / math.sqrt(2)
        share = f" ({percent(noise / facts.std)} of the spread between points)" if facts.std else ""
        yield (
            f"is noisy: it gave {first:.12g} and then {last:.12g} at the same point. That one pair "
            f"suggests a standard deviation of roughly {noise:.1g}{share}. Noise makes a run cost "
            "more than forecast. Fix the solver's seed, or tighten its tolerances."
        )
    if facts.correlation is not None and facts.correlation < _LOW_CORRELATION:
        yield (
            f"follows the finest level poorly (correlation {facts.correlation:.2f}), so it will "
            "save little."
        )
    elif facts.difference is not None and facts.difference > (finest.std or math.inf):
        yield "differs from the finest level by more than g varies. Is it too coarse?"
