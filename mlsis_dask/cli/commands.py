"""The commands of ``mlsis``. Each returns its answer, and imports what it needs when it runs."""

import json as _json
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import App, Parameter

from .. import __version__
from .messages import say
from .options import ClusterFlags, File, MethodFlags, RunFlags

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
Json = Annotated[bool, Parameter(help="Print one JSON object instead of the summary.")]


@dataclass(frozen=True)
class Answer:
    text: str
    """For stdout."""
    code: int = OK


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
) -> Answer:
    """Estimate the failure probability of TARGET."""
    from ..api import estimate
    from .plan import open_plan

    plan = open_plan(target).overridden(method, options, cluster)
    estimator, store = plan.estimator(), plan.options.get("store")
    try:
        with plan.client() as client:
            result = estimate(
                plan.problem, estimator, client=client, progress=not quiet, **plan.options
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
def show(
    store: Annotated[File, Parameter(help="The store of a finished run.")], /, *, json: Json = False
) -> Answer:
    """Print the result in STORE."""
    from ..results.result import load

    return _answer(load(store), json)


def _answer(result: "Result", json: bool) -> Answer:
    code = OK if result.converged else NOT_CONVERGED
    if not json:
        return Answer(str(result), code)
    names = ("probability", "cov", "beta", "converged", "cost", "evaluations")
    fields = {name: getattr(result, name) for name in names} | {"interval": result.interval()}
    return Answer(to_json(fields), code)


def to_json(fields: dict[str, Any]) -> str:
    """Strict JSON, which has no infinity and no NaN: those become null."""

    def strict(value: Any) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, dict):
            return {name: strict(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return _json.dumps(strict(fields), allow_nan=False)
