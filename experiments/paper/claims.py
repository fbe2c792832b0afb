"""The figures that docs/paper.md and docs/methods.md quote, worked out from the summaries."""

import numpy as np
import pandas as pd

from experiments.paper.grid import FIXED, GROWING, SINGLE


def defaults(table: pd.DataFrame) -> pd.DataFrame:
    """The rows at the methods' default settings, and the same with aCS."""
    rows = table[(table.samples == 1000) & (table.levels != FIXED)]
    sis = (rows.weight_cov == 0.5) & (rows.seed_fraction == 0.1)
    subset = (rows.p0 == 0.1) & ((rows.levels == SINGLE) | (rows.burn_in == "adaptive"))
    return rows[sis | subset]


def ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Each comparison that the paper makes, as the first side over the second."""
    sis = table[(table.family == "sis") & (table.seed_fraction == 0.1)]
    subset = table[table.family == "subset"]
    vmfn, acs = sis[sis.kernel == "vmfn"], sis[sis.kernel == "acs"]
    plain, burnt = subset[subset.burn_in == "none"], subset[subset.burn_in == "adaptive"]
    one_step = table[(table.family == "sis") & (table.seed_fraction == 1)]

    def on(rows: pd.DataFrame, levels: str = GROWING) -> pd.DataFrame:
        return rows[rows.levels == levels]

    pairs = {
        "MLSIS / SIS": (on(sis), on(sis, SINGLE)),
        "vMFN / aCS": (vmfn, acs),
        "c = 0.1 / c = 1, vMFN": (vmfn, one_step[one_step.kernel == "vmfn"]),
        "c = 0.1 / c = 1, aCS": (acs, one_step[one_step.kernel == "acs"]),
        "SuS / SIS with aCS": (on(plain, SINGLE), on(acs, SINGLE)),
        "MLSIS with vMFN / MLSuS, no burn-in": (on(vmfn), on(plain)),
        "MLSIS with vMFN / MLSuS, burn-in": (on(vmfn), on(burnt)),
        "MLSIS with aCS / MLSuS, no burn-in": (on(acs), on(plain)),
        "MLSIS with aCS / MLSuS, burn-in": (on(acs), on(burnt)),
        "Auto / MLSIS with vMFN": (table[table.family == "auto"], on(vmfn)),
    }
    for delta, rows in sis.groupby("weight_cov"):
        pairs[f"level-dependent / fixed dimension, δ = {delta:g}"] = on(rows), on(rows, FIXED)
    columns = ["cost", "rmse", "work"]
    found = {
        # Geometric means, so that every setting and every N counts alike.
        name: np.exp(np.log(first[columns]).mean() - np.log(second[columns]).mean())
        for name, (first, second) in pairs.items()
        if len(first) and len(second)
    }
    return pd.DataFrame(found, index=columns).T.rename_axis("comparison")
