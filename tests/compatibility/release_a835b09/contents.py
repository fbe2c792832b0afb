"""All that the public names read from a store, in a form that JSON holds."""

import hashlib
import json

import numpy as np
import xarray as xr
from scipy import linalg, special

import mlsis_dask as md


def _digest(values):
    return hashlib.sha256(json.dumps(np.asarray(values).tolist()).encode()).hexdigest()[:12]


def _arrays(dataset):
    return {name: [list(x.dims), _digest(x)] for name, x in dataset.variables.items()}


def _groups(tree):
    return {node.relative_to(tree): _arrays(node.dataset) for node in tree.subtree}


def contents(store, results, levels):
    tree = xr.open_datatree(store, engine="zarr", consolidated=False)
    loaded = {str(number): md.load(store, number=number) for number in range(1, results + 1)}
    return {
        "to_dict": {number: result.to_dict() for number, result in loaded.items()},
        "data": {number: _groups(result.data) for number, result in loaded.items()},
        "open_datatree": {number: _groups(tree[f"result/{number}"]) for number in loaded},
        "solves": {str(level): _arrays(md.solves(store, level)) for level in levels},
    }


def rounding():
    """A digest that differs where the processor or the libraries give other last bits."""
    x = np.random.default_rng(0).standard_normal((100, 8))
    functions = np.exp(x), np.log(abs(x)), special.ndtr(x), special.log_ndtr(x), x**3
    algebra = x @ x[:8], linalg.eigh(x.T @ x)[1], np.linalg.solve(x[:8], x[8])
    return _digest(np.concatenate([values.ravel() for values in functions + algebra]))
