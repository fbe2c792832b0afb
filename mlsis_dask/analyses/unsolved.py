"""One warning about all the solves that failed, in any of the runs or of the checks after them."""

import math
from collections.abc import Sequence

import numpy as np

from .record import RunRecord
from .section import Analysis, FinishedRuns, Found


def failed_share(runs: Sequence[RunRecord]) -> float:
    probabilities = [run.estimate.probability for run in runs]
    shares = [run.failed_share for run in runs]
    return float(np.average(shares, weights=probabilities if any(probabilities) else None))


def find(runs: FinishedRuns) -> Found:
    examples = [run.failed_solve for run in runs.records if run.failed_solve]
    failed = sum(sum(run.failed) for run in runs.records)
    if not (failed and examples):
        return Found()
    example = next((one for one in examples if one.policy), examples[0])
    solves = sum(sum(run.evaluations) for run in runs.records)
    effect = _effect(example.policy, failed_share(runs.records))
    warning = f"{failed:,} of {solves:,} solves failed {effect} One failed {example.where}"
    return Found(warnings=[warning])


def _effect(policy: str, share: float) -> str:
    if not policy:
        return (
            "at points that only served to explore the inputs, and the estimate does not rest on "
            "them."
        )
    if policy == "fail":
        return f"and were counted as failures. {100 * share:.3g}% of the estimate rests on them."
    higher = "higher, by an unknown amount"
    if share < 1:
        higher = f"roughly {100 * share:.3g}% higher"
    elif math.isfinite(share):
        higher = f"roughly {1 + share:,.1f} times as high"
    return (
        f"and were counted as safe. If they are failures, the probability is {higher}; "
        'on_failure="fail" gives the upper bound.'
    )


ANALYSIS = Analysis(find)
