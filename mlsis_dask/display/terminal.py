"""Progress on stderr: a live table in a terminal, one line per step in a log."""

import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from ..results.progress import Outlook, Progress
from .messages import package_log, say
from .outlook import status

_ROWS = 12  # Half of a small terminal.
_COLUMNS = ("run", "step", "kind", "level", "σ", "β", "threshold", "accepted", "P_f", "cov", "cost")
_SECONDS_BETWEEN_SAMPLES = 2.0
_SHORTEST_SILENCE, _LONGEST_SILENCE = 10.0, 600.0
"""Between steps, a log gets the count after a quarter of the time so far, within these seconds."""


@contextmanager
def terminal(outlook: Callable[[], Outlook]) -> Iterator[Callable[[Progress], None]]:
    """Yield a callback that shows each step, beside the `outlook` and what the package logs."""
    live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    with package_log(), (_table if live else _lines)(outlook) as show:
        yield show


def _cells(progress: Progress) -> dict[str, str]:
    """The columns that apply to a step."""
    step = progress.step
    figures = {
        "σ": (step.sigma, ".3g"),
        "β": (step.bridge, ".3g"),
        "threshold": (step.threshold, ".3g"),
        "accepted": (step.acceptance, ".0%"),
        "P_f": (step.probability, ".3e"),
        "cov": (step.cov, ".2g"),
        "cost": (progress.cost, ",.1f"),
    }
    return (
        ({"run": str(progress.run)} if progress.run else {})
        | {"step": str(progress.index), "kind": step.kind, "level": str(step.level)}
        | {name: format(x, form) for name, (x, form) in figures.items() if not math.isnan(x)}
    )


@contextmanager
def _lines(outlook: Callable[[], Outlook]) -> Iterator[Callable[[Progress], None]]:
    sampled_at: dict[int, float] = {}
    start = said_at = time.monotonic()
    said_cost, over = 0.0, threading.Event()

    def write(step: str = "") -> None:
        nonlocal said_at, said_cost
        now = outlook()
        said_at, said_cost = time.monotonic(), now.cost
        say(f"[{said_at - start:7.1f} s] " + (f"{step}  ({status(now)})" if step else status(now)))

    def count_between_steps() -> None:
        while not over.wait(_SHORTEST_SILENCE / 10):
            silence = min(max((said_at - start) / 4, _SHORTEST_SILENCE), _LONGEST_SILENCE)
            if time.monotonic() - said_at > silence and outlook().cost > said_cost:
                write()

    def show(progress: Progress) -> None:
        # Sampling can report thousands of steps that differ only in the last digit.
        if progress.step.kind == "sample":
            last = sampled_at.get(progress.run, -math.inf)
            if progress.seconds - last < _SECONDS_BETWEEN_SAMPLES:
                return
            sampled_at[progress.run] = progress.seconds
        cells = _cells(progress)
        write("  ".join(x if name == "kind" else f"{name} {x}" for name, x in cells.items()))

    counter = threading.Thread(target=count_between_steps, name="mlsis-log", daemon=True)
    counter.start()
    try:
        yield show
    finally:
        over.set()
        counter.join()


@contextmanager
def _table(outlook: Callable[[], Outlook]) -> Iterator[Callable[[Progress], None]]:
    from rich.console import Console, Group
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.table import Table

    recent: deque[Progress] = deque(maxlen=_ROWS)
    spinner, start = Spinner("line"), time.monotonic()
    running = True

    def render() -> Group:
        steps = recent.copy()
        rows = [_cells(progress) for progress in steps]
        columns = [name for name in _COLUMNS if any(name in row for row in rows)]
        table = Table(box=None, pad_edge=False)
        for name in columns:
            table.add_column(name, justify="left" if name == "kind" else "right", no_wrap=True)
        for row in rows:
            table.add_row(*(row.get(name, "0" if name == "run" else "") for name in columns))
        elapsed = timedelta(seconds=round(time.monotonic() - start))
        now = outlook()
        spinner.update(text=f"{elapsed}  {status(now) if now.expected_cost else 'starting'}")
        return Group(*([table] if rows else []), *([spinner] if running else []))

    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    with Live(console=console, get_renderable=render, redirect_stdout=sys.stdout.isatty()):
        try:
            yield recent.append
        finally:
            running = False
