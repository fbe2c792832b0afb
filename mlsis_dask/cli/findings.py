"""What `mlsis check` found, as JSON's fields and as text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..analyses.input_table import InputRow, as_text
from ..results.columns import aligned
from ..results.formats import printable
from .run_forecast import RunForecast

_COMPARISON = ["correlation", "rms difference"]


@dataclass(frozen=True)
class MarginFacts:
    """Of g, or of one limit's margin. A figure is None if too few solves gave a value."""

    at_median: float | None
    """Where every input is at its median."""
    mean: float | None
    std: float | None
    correlation: float | None
    """With the finest level."""
    difference: float | None
    """Root mean square of the difference from the finest level."""

    def cells(self, compared: bool) -> list[str]:
        cells = list(map(_figure, (self.at_median, self.mean, self.std)))
        if compared:
            cells += [_figure(self.correlation, ".5f"), _figure(self.difference)]
        return cells


@dataclass(frozen=True)
class OutputFacts:
    length: int | None
    """None for a number."""
    least: float | None
    greatest: float | None


@dataclass(frozen=True)
class LevelFacts(MarginFacts):
    level: int
    dim: int
    seconds_per_solve: float
    failed: int
    outputs: dict[str, OutputFacts]
    """Empty where the solver gives g itself."""
    limits: dict[str, MarginFacts]
    """The stated limits, or the components of a series system."""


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
    inputs: list[InputRow]
    measurements: dict[str, str]
    """What was read for each input that is fitted to data."""
    levels: list[LevelFacts]
    fields: list[FieldFacts]
    forecast: RunForecast
    warnings: list[str]
    ready: bool
    """False if failed solves would end a run."""

    def __str__(self) -> str:
        compared = len(self.levels) > 1
        paragraphs = [
            [
                f"{self.name or 'The problem'}: {self.points} random points on each level, and "
                f"the median point twice; method {self.method}"
            ],
            [as_text(self.inputs)],
            [printable(f"Data for {name}: {read}") for name, read in self.measurements.items()],
            self._level_table(compared),
            self._output_table(),
            self._limit_table(compared),
            [str(field) for field in self.fields],
            self.forecast.lines(compared),
            [
                *(f"Warning: {warning}" for warning in self.warnings),
                "Ready to run." if self.ready else "Not ready: a run would stop at a failed solve.",
            ],
        ]
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)

    def _level_table(self, compared: bool) -> list[str]:
        header = ["level", "dim", "time per solve", "failed", "g at median", "mean g", "std g"]
        rows = [
            [x.level, x.dim, _duration(x.seconds_per_solve), x.failed, *x.cells(compared)]
            for x in self.levels
        ]
        if not compared:
            return _table(header, rows)
        note = "Correlation and difference are against the finest level."
        return [*_table(header + _COMPARISON, rows), note]

    def _output_table(self) -> list[str]:
        rows = [
            [facts.level, name, x.length or "-", _figure(x.least), _figure(x.greatest)]
            for facts in self.levels
            for name, x in facts.outputs.items()
        ]
        return _table(["level", "output", "length", "least", "greatest"], rows)

    def _limit_table(self, compared: bool) -> list[str]:
        header = ["level", "limit", "margin at median", "mean", "std"]
        rows = [
            [facts.level, name, *margin.cells(compared)]
            for facts in self.levels
            for name, margin in facts.limits.items()
        ]
        return _table(header + _COMPARISON if compared else header, rows)


def _table(header: list[str], rows: Sequence[Sequence[object]]) -> list[str]:
    return aligned([header, *rows]) if rows else []


def _figure(value: float | None, form: str = ".4g") -> str:
    return "-" if value is None else format(value, form)


def _duration(seconds: float) -> str:
    units = [(1e-3, 1e-6, "µs"), (1, 1e-3, "ms"), (600, 1, "s"), (math.inf, 60, "min")]
    return next(f"{seconds / unit:.3g} {name}" for below, unit, name in units if seconds < below)
