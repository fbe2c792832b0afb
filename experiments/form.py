"""FORM and SORM beside those of OpenTURNS: python -m experiments.form

OpenTURNS searches from the origin of the same standard normal space, with its default finite
differences. Its solves are the distinct points that it asks for, by the most frugal of its three
gradient searches that converges.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import openturns as ot

import mlsis_dask as md

from .catalogue import BENCHMARKS
from .engineering import ENGINEERING

SMOOTH = ("linear100", "RP107", "RP22", "RP54", "RP8", "RP14", "diffusion-finest")
SMOOTH += ("oscillator", "truss", "two-mass", "lognormal-sum")
_SEARCHES = (ot.AbdoRackwitz, ot.SQP, lambda: ot.NLopt("LD_SLSQP"))
_MOST_CURVED = 20
"""With more inputs, SORM takes tens of thousands of solves."""


def by_openturns(problem: md.Problem, search: Callable[[], Any], order: int) -> tuple[Any, int]:
    """Its result, and the solves that it took."""
    seen = set()

    def g(points: Any) -> Any:
        u = np.array(points)
        seen.update(point.tobytes() for point in u)
        return problem.evaluate(u)[:, None]

    function = ot.PythonFunction(problem.dim, 1, func_sample=g)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(problem.dim)))
    solver = search()
    solver.setStartingPoint([0.0] * problem.dim)
    solver.setMaximumCallsNumber(10**6)
    analysis = (ot.FORM, ot.SORM)[order - 1](solver, ot.ThresholdEvent(output, ot.Less(), 0.0))
    analysis.run()
    return analysis.getResult(), len(seen)


def main() -> None:
    ot.Log.Show(ot.Log.NONE)
    print("problem, method, P, OpenTURNS' P, difference in beta, solves, OpenTURNS' solves, true P")
    for name in SMOOTH:
        case = (BENCHMARKS | ENGINEERING)[name]
        for method in (md.FORM(), md.SORM())[: 1 + (case.problem.dim <= _MOST_CURVED)]:
            ours, theirs = md.estimate(case.problem, method), []
            for search in _SEARCHES:
                with suppress(RuntimeError, TypeError, md.MlsisError):
                    theirs.append(by_openturns(case.problem, search, method.order))
            found, solves = min(theirs, key=lambda pair: pair[1])
            if method.order == 1:
                probability, more = found.getEventProbability(), ""
            else:
                probability = found.getEventProbabilityBreitung()
                more = (
                    f"(Hohenbichler: {ours.to_dict()['hohenbichler_probability']:.5e}, "
                    f"{found.getEventProbabilityHohenbichler():.5e})"
                )
            gap = ours.beta + ot.DistFunc.qNormal(probability)
            print(
                f"{name}, {type(method).__name__}, {ours.probability:.5e}, {probability:.5e}, "
                f"{gap:.1e}, {ours.cost:.0f}, {solves}, {case.probability:.3e}",
                more,
                *ours.warnings,
                flush=True,
            )


if __name__ == "__main__":
    main()
