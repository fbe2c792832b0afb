"""Limits taken apart into smooth margins, for methods that follow a gradient."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, product

import numpy as np

from ..arrays import Array
from .limits import Bound, Combined, Limit, Limits, Values
from .split import SplitLevel


def cut_sets(limits: Limits) -> dict[str, list[tuple[int, ...]]]:
    """For each limit, the sets of leaves that fail it if all of them fail."""
    places = count()
    return {name: _cut_sets(limit, places) for name, limit in limits.named.items()}


def _cut_sets(limit: Limit, places: Iterator[int]) -> list[tuple[int, ...]]:
    if not isinstance(limit, Combined):
        return [(next(places),)]
    parts = [_cut_sets(part, places) for part in limit.parts]
    if limit.kind == "series":
        return [cut for part in parts for cut in part]
    return [sum(cuts, ()) for cuts in product(*parts)]


def smooth_margins(split: SplitLevel, u: Array, outputs: Values) -> list[Array]:
    """(N, K) for each leaf. An upper bound on a magnitude has a margin for each sign."""
    margins = split.margins(u, outputs)
    for k, (who, leaf) in enumerate(split.limits.leaves):
        if isinstance(leaf, Bound) and leaf.magnitude and leaf.above:
            inputs = split.inputs.physical(u, leaf.reads(split.inputs.names, who), split.index)
            signed, y = replace(leaf, magnitude=False), outputs[leaf.output]
            margins[k] = np.hstack([signed.margins({leaf.output: x}, inputs, who) for x in (y, -y)])
    return margins
