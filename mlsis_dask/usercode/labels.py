"""What stands for this package's own classes and functions in a fingerprint.

A fingerprint names another library's class by its module and the library's version. Doing so for
our own would drop every stored solve at each release and each time a file is moved. So ours are
named by the labels below, which change only on purpose.

Raise a revision whenever a change alters the values that a model gives. The tests hold the values
of each revision, and fail if they change while the revision stays.
"""

import sys
from typing import NamedTuple

from .released import DIGESTS

PACKAGE = "mlsis_dask"
_FIRST_VERSION = "0.1.0"


class Label(NamedTuple):
    """`module` and `name` are those of the first release. They are text, and never imported."""

    module: str
    name: str
    revision: int = 0

    @property
    def release(self) -> tuple[str, str]:
        version = f"revision {self.revision}" if self.revision else _FIRST_VERSION
        return self.module, version


LABELS = {
    **{
        name: Label("mlsis_dask.problem.distributions", name)
        for name in ("gamma", "gumbel", "lognormal", "normal", "uniform", "weibull")
    },
    "ClosedForm": Label("mlsis_dask.problem.marginals", "ClosedForm"),
    "General": Label("mlsis_dask.problem.marginals", "General"),
    "Steps": Label("mlsis_dask.inputs", "Steps"),
    "Counts": Label("mlsis_dask.inputs", "Counts"),
    "Intermittent": Label("mlsis_dask.inputs", "Intermittent"),
    "Conditional": Label("mlsis_dask.inputs", "Conditional"),
    "Copula": Label("mlsis_dask.inputs", "Copula"),
    "RandomField": Label("mlsis_dask.problem.fields", "RandomField"),
    "_System": Label("mlsis_dask.problem.systems", "_System"),
    "ExternalProgram": Label("mlsis_dask.models.external", "ExternalProgram"),
    "UMBridge": Label("mlsis_dask.models.umbridge", "UMBridge"),
    "_StoredBound": Label("mlsis_dask.models.threshold", "Threshold"),
    "_MeshSolver": Label("mlsis_dask.models.fem", "_MeshSolver"),
    "_own_basis": Label("mlsis_dask.models.fem", "_own_basis"),
    "_Diffusion": Label("mlsis_dask.problems.diffusion", "_LimitState"),
    "_FlowCell": Label("mlsis_dask.problems.flow_cell", "_LimitState"),
    "Components": Label("mlsis_dask.definition.components", "Components"),
    "Bound": Label("mlsis_dask.definition.limits", "Bound"),
    "Formula": Label("mlsis_dask.definition.limits", "Formula"),
    "Combined": Label("mlsis_dask.definition.limits", "Combined"),
    "Limits": Label("mlsis_dask.definition.limits", "Limits"),
    "Level": Label("mlsis_dask.problem.level", "Level"),
    "Problem": Label("mlsis_dask.problem.problem", "Problem"),
}
"""By today's name, the things that decide a model's values."""

FIELDS = {
    "Level": ("cost", "dim", "function", "resources", "vectorized"),
    "Measurements": ("count", "fits", "greatest", "least", "unfit"),
}
"""What counts of our objects that a model may hold. A field that is added later changes nothing."""

_NAMED_BY_MODELS = {
    "mlsis_dask.errors": "ClusterError InputError MlsisError SolveError StoreError",
    "mlsis_dask.results.groups": "Group",
    "mlsis_dask.results.result": "Result",
}
"""Public names that a user's function may mention, under their modules in the first release."""


def is_ours(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] == PACKAGE


def label_of(name: str) -> Label:
    """The label of one of this package's classes or functions, by its qualified name."""
    modules = (module for module, names in _NAMED_BY_MODELS.items() if name in names.split())
    return LABELS.get(name) or Label(next(modules, PACKAGE), name)


def release_of(name: str) -> tuple[str, str]:
    """What stands for the version of one of this package's classes, functions or methods."""
    label = label_of(name.partition(".")[0])
    # Through these a model can build or solve any other, so every revision counts.
    if label.module == PACKAGE or name == "Problem":
        return label.module, _all_revisions()
    return label.release


def released_digest(name: str) -> bytes | None:
    """What stands for one of our functions in place of its label, until its revision is raised."""
    digest = DIGESTS.get(sys.version_info[:2], {}).get(name)
    return bytes.fromhex(digest) if digest and not LABELS[name].revision else None


def module_release(module: str) -> tuple[str, str]:
    """What stands for one of this package's modules. The public ones never move."""
    public = module in (f"{PACKAGE}.models", f"{PACKAGE}.problems")
    return module if public else PACKAGE, _all_revisions()


def _all_revisions() -> str:
    raised = sorted(" ".join(map(str, label)) for label in LABELS.values() if label.revision)
    return ", ".join(raised) or _FIRST_VERSION
