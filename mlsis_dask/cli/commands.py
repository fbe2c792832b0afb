"""The commands of ``mlsis``. Each returns its answer, and imports what it needs when it runs."""

import shlex
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import App, Parameter

from .. import __version__
from ..display.messages import say
from .options import ClusterFlags, Count, File, MethodFlags, OptionalFile, RunFlags

if TYPE_CHECKING:
    from ..results.result import Result

OK, FAILED, BAD_INPUT, NOT_CONVERGED = range(4)

app = App(
    name="mlsis",
    help="Estimate how likely a simulation model is to fail, and how sure that number is.",
    help_epilogue="Exit codes: 0 converged, 2 bad input, 3 not converged, 1 anything else.",
    help_format="plaintext",
    version=__version__,
    default_parameter=Parameter(negative=(), show_default=False),
)

Target = Annotated[
    str, Parameter(help="diffusion-1d, flow-cell-2d, model.py:problem or study.toml")
]
Store = Annotated[File, Parameter(help="The store of a finished run.")]
ResultNumber = Annotated[Count, Parameter(help="Which of its results, from 1 (the latest).")]
Json = Annotated[bool, Parameter(help="Print one JSON object instead of the summary.")]


@dataclass(frozen=True)
class Answer:
    text: str
    """For stdout."""
    code: int = OK
    csv: Iterable[str] | None = None
    """For stdout in place of the text, part by part."""


@app.command(sort_key=0)
def run(
    target: Target,
    /,
    *,
    method: MethodFlags | None = None,
    options: RunFlags | None = None,
    cluster: ClusterFlags | None = None,
    json: Json = False,
    quiet: Annotated[bool, Parameter(help="Show no steps.")] = False,
    dry_run: Annotated[bool, Parameter(help="Print the job script of --cluster.")] = False,
) -> Answer:
    """Estimate the failure probability of TARGET."""
    from ..api import estimate
    from .targets import open_target

    study = open_target(target).overridden(method, options, cluster)
    study.validate()
    estimator, store = study.estimator(), study.options.get("store")
    if dry_run:
        script = study.job_script()
        return Answer(_json({"job_script": script}) if json else script.rstrip())
    try:
        with study.client() as client:
            result = estimate(
                study.problem, estimator, client=client, progress=not quiet, **study.options
            )
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(
            f"The same command goes on from the solves in {store}."
            if store
            else "With --store, a run keeps its solves and can go on."
        )
        raise
    if store:
        say(f"Stored in {store}")
    return _answer(result, json)


@app.command(sort_key=1)
def check(
    target: Target,
    /,
    *,
    points: Annotated[Count, Parameter(help="Random points to solve on each level (8).")] = None,
    json: Json = False,
) -> Answer:
    """Validate TARGET, then time and compare its levels on a few points, in this process."""
    from .checking import examine
    from .targets import open_target

    findings = examine(open_target(target), 8 if points is None else points)
    text = _json(asdict(findings)) if json else str(findings)
    return Answer(text, OK if findings.ready else FAILED)


@app.command(sort_key=2)
def init(
    where: Annotated[
        OptionalFile, Parameter(help="A folder, or the study file's name (study.toml).")
    ] = None,
    /,
) -> Answer:
    """Write a commented study file that runs, with its model. Overwrites nothing."""
    from .study.starting import write_starter

    study, model = write_starter(where or Path())
    name = shlex.quote(str(study))
    return Answer(f"Wrote {study} and {model}. Next:\n  mlsis check {name}\n  mlsis run {name}")


@app.command(sort_key=3)
def show(store: Store, /, *, number: ResultNumber = None, json: Json = False) -> Answer:
    """Print the result in STORE."""
    from ..api import load

    return _answer(load(store, number=number), json)


@app.command(sort_key=4)
def report(
    store: Store,
    /,
    *,
    output: Annotated[
        OptionalFile, Parameter(alias="-o", help="The HTML file (beside STORE, with its name).")
    ] = None,
    number: ResultNumber = None,
) -> Answer:
    """Write the result in STORE as one self-contained HTML file, and print its path."""
    from ..api import load

    result = load(store, number=number)
    named = store if store.name not in ("", "..") else store.resolve()
    path = output or named.with_name(named.name.removesuffix(".zarr") + ".html")
    return Answer(str(result.report(path)))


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
) -> Answer:
    """Write the table of solves in STORE as CSV: inputs, outputs, seconds and messages."""
    from ..api import solves
    from .export import check_destination, csv_parts, write_file

    path = None if output == Path("-") else output
    check_destination(path, store, overwrite)
    parts = csv_parts(solves(store, -1 if level is None else level))
    if path is None:
        return Answer("", csv=parts)
    write_file(parts, path)
    return Answer(str(path))


def _answer(result: "Result", json: bool) -> Answer:
    text = _json(result.to_dict()) if json else str(result)
    return Answer(text, OK if result.converged else NOT_CONVERGED)


def _json(fields: dict[str, Any]) -> str:
    return dumps(fields, allow_nan=False)
