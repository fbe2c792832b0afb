"""The check, after the runs, of what fields with the default share leave out.

It solves a second problem, whose fields have their omitted variance back, in a session of its own.
So its solves go to the cluster and into the store like any others.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..analyses.record import RunRecord
from ..definition.problem import untruncated
from ..estimators import truncation
from ..estimators.interface import Estimate, Method, Model, Report, Unmeasurable
from ..estimators.pool import pool
from ..inputs.fields.omitted import TAILS, OmittedVariance
from . import after_runs
from .runs import Runs
from .session import open_session

if TYPE_CHECKING:
    from distributed import Client

    from ..store.root import Store

_STREAM = 0x4B4C
"""Joined to the seed, it gives the check a random stream that no run has. Any number would do."""
_SOLVES = 2 * truncation.PAIRS


def check_truncation(
    runner: Runs, runs: list[RunRecord], client: "Client | None", store: "Store | None"
) -> list[RunRecord]:
    """The runs with the check's warning. One of them gives the samples, and pays for the solves."""
    found = untruncated(runner.session.problem)
    if found is None:
        return runs
    whole, omitted = found
    budgets = after_runs.budgets(runner, runs)
    payer = next((number for number, budget in budgets.items() if budget >= _SOLVES), None)
    if payer is None:
        reason = "the run found no failure on the finest level"
        if budgets:
            reason = f"max_cost leaves no room for the {_SOLVES} solves that this takes"
        return after_runs.warned(runs, (_left_out(omitted, reason),))

    cov = pool([run.estimate for run in runs]).cov
    estimate = replace(runs[payer].estimate, draws=runs[payer].failures)
    check = _TruncationCheck(estimate, omitted, truncation.tolerance(cov))
    seed = after_runs.own_seed(_STREAM, runner.seed)
    settings = replace(runner.settings, method=check)
    with open_session(whole, client, store, settings, seed) as session:
        return after_runs.run_check(runner, runs, payer, check, session, seed, "checking fields")[0]


@dataclass(frozen=True)
class _TruncationCheck(Method):
    """Estimates nothing: its answer is its warnings."""

    uses_coarse_levels = False
    revisits_points = False
    is_check = True

    estimate: Estimate
    omitted: Mapping[str, OmittedVariance]
    tolerance: float

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        try:
            effect = truncation.measure_effect(
                partial(model.evaluate, model.finest, tolerant=True),
                self.estimate,
                np.tile(TAILS, len(self.omitted)),
                max(field.share for field in self.omitted.values()),
                self.tolerance,
                rng,
                try_advice=model.remaining >= _SOLVES + 2 * truncation.ADVICE_PAIRS,
            )
            warnings = (self._warning(effect),) if effect.matters else ()
        except Unmeasurable as reason:
            warnings = (_left_out(self.omitted, str(reason)),)
        return Estimate(0.0, math.inf, model.finest, warnings=warnings)

    def _warning(self, effect: truncation.Effect) -> str:
        factor = effect.factor
        size = f"about {factor:,.3g} times as high" if factor < 1000 else "over 1,000 times as high"
        if factor < 2:
            size = f"about {abs(factor - 1):.0%} {'higher' if factor > 1 else 'lower'}"
        advice = [_advice(name, field, effect.share) for name, field in self.omitted.items()]
        return (
            f"{_kept(self.omitted)} With the omitted variance the probability would be "
            f"{size}, which the interval does not include. " + " ".join(advice)
        )


def _advice(name: str, field: OmittedVariance, share: float) -> str:
    greatest = field.greatest_share()
    if share <= greatest:
        return f"Give {name!r} share={share:.12g}."
    limit = f"The field {name!r} needs a share of {share:.12g}, which is beyond its limit of modes"
    if field.exact_on_points:
        return f"{limit} on a box. Give its points and no box, and it can reach that share."
    reachable = math.floor(greatest * 1000) / 1000
    if reachable > field.share:
        limit += f"; share={reachable:g} is within reach, and removes part of the error"
    return f"{limit}. A smaller domain or fewer points would let it hold more."


def _kept(omitted: Mapping[str, OmittedVariance]) -> str:
    return " ".join(
        f"The field {name!r} is truncated to {field.modes:,} "
        f"{'modes' if field.modes > 1 else 'mode'}, with "
        f"{math.floor(field.share * 1000) / 10:g}% of its variance."
        for name, field in omitted.items()
    )


def _left_out(omitted: Mapping[str, OmittedVariance], reason: str) -> str:
    return (
        f"{_kept(omitted)} The check of what the omitted variance does to the probability was "
        f"left out, since {reason}. Set share, and raise it until the estimate settles."
    )
