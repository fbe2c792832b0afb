"""What the runs of an estimate show, each kind of finding in a file or folder of its own."""

REGISTERED = [
    "hohenbichler",
    "unsolved",
    "statement",
    "quantiles",
    "course",
    "fits",
    "each_limit",
    "exceedance",
    "mesh_convergence",
    "failure_modes",
    "sensitivity",
]
"""The modules here that have an `ANALYSIS`, in the order of the summary and the report."""
