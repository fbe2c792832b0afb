"""The commands of ``mlsis``. Each returns its answer, and imports what it needs when it runs."""

import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import App, Parameter

from .. import __version__
from ..display.messages import say
from ..errors import InputError
from .options import ClusterFlags, Count, File, MethodFlags, Number, OptionalFile, Pair, RunFlags

if TYPE_CHECKING:
    from ..results.result import Result
    from ..runtime.settings import Settings
    from ..studies.family import Family
    from .invocation import Invocation

OK, FAILED, BAD_INPUT, NOT_CONVERGED = range(4)

app = App(
    name="mlsis",
    help="Estimate how likely a simulation model is to fail, and how sure that number is.",
    help_epilogue="Exit codes: 0 converged, 2 bad input, 3 not converged, 1 anything else.",
    help_format="plaintext",
    version=__version__,
    default_parameter=Parameter(negative=(), show_default=False),
)

TargetArgument = Annotated[
    str, Parameter(help="diffusion-1d, flow-cell-2d, model.py:problem or study.toml")
]
StoreArgument = Annotated[File, Parameter(help="The store of a finished run.")]
ResultNumber = Annotated[Count, Parameter(help="Which of its results, from 1 (the latest run's).")]
Json = Annotated[bool, Parameter(help="Print one JSON object instead of the summary.")]
Quiet = Annotated[bool, Parameter(help="Show no steps.")]
Varying = Annotated[
    str, Parameter(help="study.toml, or model.py:function for a function from value to Problem.")
]
Vary = Annotated[
    str | None,
    Parameter(
        metavar="KEY", help="The study file's number, such as inputs.load.mean or load.mean."
    ),
]


@dataclass(frozen=True)
class Printout:
    text: str
    """For stdout."""
    code: int = OK
    csv: Iterable[str] | None = None
    """For stdout in place of the text, part by part."""


@app.command(sort_key=0)
def run(
    target: TargetArgument,
    /,
    *,
    method: MethodFlags | None = None,
    options: RunFlags | None = None,
    cluster: ClusterFlags | None = None,
    json: Json = False,
    quiet: Quiet = False,
    dry_run: Annotated[bool, Parameter(help="Print the job script of --cluster.")] = False,
) -> Printout:
    """Estimate the failure probability of TARGET."""
    from ..api import run_estimate
    from .command_target import open_target

    invocation = open_target(target).overridden(method, options, cluster)
    invocation.validate()
    if dry_run:
        script = invocation.job_script()
        return Printout(_json({"job_script": script}) if json else script.rstrip())
    with _running(invocation, quiet) as settings:
        result = run_estimate(invocation.problem, settings)
    return _answer(result, json)


# The parser's own usage line ends with TARGET, which --values would take for one more value.
@app.command(sort_key=0.1, usage="Usage: mlsis sweep TARGET --values X ... [OPTIONS]")
def sweep(
    target: Varying,
    /,
    *,
    vary: Vary = None,
    values: Annotated[
        list[str],
        Parameter(
            consume_multiple=True,
            metavar="X ...",
            help="Numbers, or FIRST:LAST:COUNT for evenly spaced ones.",
        ),
    ],
    method: MethodFlags | None = None,
    options: RunFlags | None = None,
    cluster: ClusterFlags | None = None,
    json: Json = False,
    quiet: Quiet = False,
) -> Printout:
    """Estimate the failure probability at several values of one number in TARGET."""
    from ..studies.sweeping import run_sweep
    from .varied_target import read_values

    numbers = read_values(values)
    with _varying(target, vary, numbers, (method, options, cluster), quiet) as (family, settings):
        if len(numbers) > 1 and not quiet:
            # Someone who meant FIRST:STEP:LAST sees the mistake before it has cost many solves.
            say(f"Sweeping {len(numbers):,} values, from {numbers[0]:g} to {numbers[-1]:g}.")
        return _answer(run_sweep(family, numbers, settings), json)


@app.command(sort_key=0.2)
def design(
    target: Varying,
    /,
    *,
    vary: Vary = None,
    bounds: Annotated[Pair, Parameter(help="Where to look for the value.")],
    beta: Annotated[Number, Parameter(help="The reliability index to meet.")] = None,
    probability: Annotated[Number, Parameter(help="Or the failure probability to meet.")] = None,
    method: MethodFlags | None = None,
    options: RunFlags | None = None,
    cluster: ClusterFlags | None = None,
    json: Json = False,
    quiet: Quiet = False,
) -> Printout:
    """Find the value of one number in TARGET that meets a reliability index or a probability."""
    from ..studies.designing import checked_bounds, checked_target, run_design

    within, wanted = checked_bounds(bounds), checked_target(beta, probability)
    flags = method, options, cluster
    with _varying(target, vary, within.examples, flags, quiet) as (family, settings):
        return _answer(run_design(family, within, wanted, settings).result, json)


@app.command(sort_key=1)
def check(
    target: TargetArgument,
    /,
    *,
    points: Annotated[Count, Parameter(help="Random points to solve on each level (8).")] = None,
    json: Json = False,
) -> Printout:
    """Validate TARGET, then time and compare its levels on a few points, in this process."""
    from .command_target import open_target
    from .trial_solves import examine

    findings = examine(open_target(target), 8 if points is None else points)
    text = _json(asdict(findings)) if json else str(findings)
    return Printout(text, OK if findings.ready else FAILED)


@app.command(sort_key=2)
def init(
    where: Annotated[
        OptionalFile, Parameter(help="A folder, or the study file's name (study.toml).")
    ] = None,
    /,
) -> Printout:
    """Write a commented study file that runs, with its model. Overwrites nothing."""
    from .study_file.starting import write_starter

    study, model = write_starter(where or Path())
    name = shlex.quote(str(study))
    return Printout(f"Wrote {study} and {model}. Next:\n  mlsis check {name}\n  mlsis run {name}")


@app.command(sort_key=3)
def show(
    store: StoreArgument,
    /,
    *,
    number: ResultNumber = None,
    every: Annotated[bool, Parameter(name="--list", help="List its results, one a line.")] = False,
    json: Json = False,
) -> Printout:
    """Print the result in STORE."""
    from ..api import load
    from .stored_results import result_rows, rows_as_text

    if every and number is not None:
        raise InputError("--list shows every result, so it cannot go with --number")
    if every:
        rows = result_rows(store)
        return Printout(_json({"results": rows}) if json else rows_as_text(rows))
    return _answer(load(store, number=number), json)


@app.command(sort_key=4)
def report(
    store: StoreArgument,
    /,
    *,
    output: Annotated[
        OptionalFile, Parameter(alias="-o", help="The HTML file (beside STORE, with its name).")
    ] = None,
    number: ResultNumber = None,
) -> Printout:
    """Write the result in STORE as one self-contained HTML file, and print its path."""
    from ..api import load

    result = load(store, number=number)
    named = store if store.name not in ("", "..") else store.resolve()
    path = output or named.with_name(named.name.removesuffix(".zarr") + ".html")
    return Printout(str(result.report(path)))


@app.command(sort_key=5)
def export(
    store: Annotated[File, Parameter(help="The store of a run, finished or not.")],
    /,
    *,
    level: Annotated[Count, Parameter(help="From 0, the coarsest (the finest).")] = None,
    output: Annotated[
        OptionalFile, Parameter(alias="-o", help="The CSV file (standard output).")
    ] = None,
    overwrite: Annotated[bool, Parameter(help="Replace that file if it exists.")] = False,
) -> Printout:
    """Write the table of solves in STORE as CSV: inputs, outputs, seconds and messages."""
    from ..api import solves
    from .export import check_destination, csv_parts, write_file

    path = None if output == Path("-") else output
    check_destination(path, store, overwrite)
    parts = csv_parts(solves(store, -1 if level is None else level))
    if path is None:
        return Printout("", csv=parts)
    write_file(parts, path)
    return Printout(str(path))


@contextmanager
def _running(invocation: "Invocation", quiet: bool) -> Iterator["Settings"]:
    """The settings of a run, with the study's cluster started."""
    store = invocation.settings.store
    try:
        with invocation.client() as client:
            yield replace(invocation.settings, client=client, progress=not quiet)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(
            f"The same command goes on from the solves in {store}."
            if store
            else "With --store, a run keeps its solves and can go on."
        )
        raise
    if store:
        say(f"Stored in {store}")


@contextmanager
def _varying(
    target: str,
    key: str | None,
    values: Sequence[float],
    flags: tuple[MethodFlags | None, RunFlags | None, ClusterFlags | None],
    quiet: bool,
) -> Iterator[tuple["Family", "Settings"]]:
    """The problems and settings of a sweep or design. The `values` are tried before the cluster."""
    from .varied_target import open_family

    with open_family(target, key, values[0]) as (invocation, family):
        invocation = invocation.overridden(*flags)
        invocation.validate()
        family.examine(values)
        with _running(invocation, quiet) as settings:
            yield family, settings


def _answer(result: "Result", json: bool) -> Printout:
    facts = result.to_dict()
    if study := facts.pop("study", None):
        from ..results import studies

        text = _json(study | {"result": facts}) if json else studies.text(study)
        return Printout(text, OK if study["converged"] else NOT_CONVERGED)
    text = _json(result.to_dict()) if json else str(result)
    return Printout(text, OK if result.converged else NOT_CONVERGED)


def _json(fields: dict[str, Any]) -> str:
    return dumps(fields, allow_nan=False)
