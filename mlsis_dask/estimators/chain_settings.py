"""Checks of the sequential methods' settings that involve more than one of them."""

import math

from .. import checks
from ..errors import InputError
from ..sampling.kernels import KERNELS
from .interface import Model


def check_chains(samples: object, fraction: object) -> tuple[int, float]:
    """N and the share of it that seeds chains, if all chains can be of one length."""
    count = checks.whole("samples", samples, 2, checks.MAX_SAMPLES)
    share = checks.number("seed_fraction", fraction, above=0)
    if share > 1:
        raise InputError(f"seed_fraction must be at most 1, not {share:g}")
    chains = count * share
    if not math.isclose(chains, round(chains), rel_tol=1e-9):
        raise InputError(
            "seed_fraction × samples is the number of chains, so it must be a whole number, "
            f"not {share:g} × {count} = {chains:g}"
        )
    if count % round(chains):
        raise InputError(
            "1 / seed_fraction is the length of a chain, so it must be a whole number, "
            f"not 1 / {share:g} = {1 / share:g}"
        )
    if round(chains) < 2:
        raise InputError("seed_fraction × samples gives one chain, and at least 2 are needed")
    return count, share


def check_kernel(kernel: object, components: object, chains: int) -> tuple[str, int]:
    name, count = checks.choice("kernel", kernel, KERNELS), checks.whole("components", components)
    if count > 1 and name != "vmfn":
        raise InputError(f"components = {count} needs kernel='vmfn': aCS fits no mixture")
    if count > chains:
        raise InputError(f"components = {count} is more than the {chains} chains that fit them")
    return name, count


def check_size(samples: int, model: Model) -> None:
    if samples * model.dims[-1] > checks.MAX_NUMBERS:
        raise InputError(
            f"{samples:,} points at once in {model.dims[-1]:,} dimensions are above the limit of "
            f"{checks.MAX_NUMBERS:,} numbers; use fewer samples and more repeats"
        )
