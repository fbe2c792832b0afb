"""The flags of `mlsis run`, in groups. None stands for a flag that was not given."""

import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter, Token

from ..errors import InputError


def _number(_: object, tokens: Sequence[Token]) -> float:
    """A number as typed: the parser's own conversion would round 10.5 to an int."""
    (token,) = tokens
    for kind in (int, float):
        try:
            return kind(token.value)
        except ValueError:
            pass
    hint = " Write decimals with a point, and no thousands separator." if "," in token.value else ""
    raise InputError(f"{token.value!r} is not a number.{hint}")


def _numbers(kind: object, tokens: Sequence[Token]) -> tuple[float, ...]:
    return tuple(_number(kind, [token]) for token in tokens)


def _count(kind: object, tokens: Sequence[Token]) -> float:
    if re.fullmatch(r"[1-9]\d{0,2}\.000", tokens[0].value):
        raise InputError("is the point a thousands separator? Write a count as digits alone.")
    return _number(kind, tokens)


def _path(_: object, tokens: Sequence[Token]) -> Path:
    (token,) = tokens
    if not token.value:
        raise InputError("the path is empty.")
    return Path(os.path.expanduser(token.value))  # noqa: PTH111  (pathlib raises for ~nobody-known)


Count = Annotated[int | None, Parameter(converter=_count, metavar="N")]
Number = Annotated[float | None, Parameter(converter=_number, metavar="X")]
Pair = Annotated[tuple[float, float], Parameter(converter=_numbers, metavar="LOW HIGH")]
File = Annotated[Path, Parameter(converter=_path)]
OptionalFile = Annotated[Path | None, Parameter(converter=_path)]


@dataclass(frozen=True, kw_only=True)
class Flags:
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


@Parameter(name="*", group=Group.create_ordered("Method"))
@dataclass(frozen=True, kw_only=True)
class MethodFlags(Flags):
    method: Annotated[str | None, Parameter(metavar="NAME")] = None
    """auto (the default), mlsis (the default with --samples), sis, mlsus, sus, monte-carlo,
    form or sorm."""
    cov: Number = None
    """auto: the coefficient of variation to reach (0.05)."""
    scouts: Count = None
    """auto, mlsis to sus: points that look for missed failure modes (192; auto 64)."""
    surrogate: Annotated[bool | None, Parameter(negative="--no-surrogate")] = None
    """auto: whether to learn a model of the solver, which true solves check (yes)."""
    batch: Count = None
    """auto: solves in a wave while it learns; set it to the number of workers (8)."""
    samples: Count = None
    """Samples in each step (1000); for monte-carlo, in all (100000)."""
    weight_cov: Number = None
    """mlsis, sis: target coefficient of variation of the weights (0.5)."""
    kernel: Annotated[str | None, Parameter(metavar="NAME")] = None
    """mlsis, sis: vmfn or acs (vmfn)."""
    components: Count = None
    """mlsis, sis: components of the vMFN mixture (1)."""
    seed_fraction: Number = None
    """mlsis, sis: share of the samples that start chains (0.1)."""
    probe_fraction: Number = None
    """mlsis: share of the samples that probe the next level (0.1)."""
    level_tolerance: Number = None
    """mlsis: stop refining once a finer level changes this little (off)."""
    resampling: Annotated[str | None, Parameter(metavar="NAME")] = None
    """mlsis, sis: multinomial, stratified or systematic (multinomial)."""
    burn_in: Count = None
    """Steps dropped at the start of each chain."""
    p0: Number = None
    """mlsus, sus: probability of each subset (0.1)."""


@Parameter(name="*", group=Group.create_ordered("Run"))
@dataclass(frozen=True, kw_only=True)
class RunFlags(Flags):
    seed: Count = None
    """By default the store's seed, or else a new one."""
    store: OptionalFile = None
    """Zarr store for every solve and the result. With it, a run goes on where it stopped."""
    max_cost: Number = None
    """Stop at this cost, in solves on the finest level."""
    on_failure: Annotated[str | None, Parameter(metavar="POLICY")] = None
    """A solve that gives no value: raise (the default), or count it as fail or as safe."""
    repeats: Count = None
    """Independent runs, side by side on the cluster (1)."""


@Parameter(name="*", group=Group.create_ordered("Cluster (one of these)"))
@dataclass(frozen=True, kw_only=True)
class ClusterFlags(Flags):
    workers: Count = None
    """Worker processes on this machine (one per core). 0 solves in this process."""
    scheduler: Annotated[str | None, Parameter(metavar="ADDRESS")] = None
    """Address or scheduler file of a running Dask cluster."""
    cluster: Annotated[OptionalFile, Parameter(metavar="FILE")] = None
    """Dask configuration file for Slurm, PBS, LSF or SGE."""
