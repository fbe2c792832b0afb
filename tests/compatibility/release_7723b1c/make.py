"""How the files beside this one were made: `python make.py`, with release 7723b1c installed."""

import pickle
import shutil
import tempfile
from pathlib import Path

import models

import mlsis_dask as md

here = Path(__file__).parent
with tempfile.TemporaryDirectory() as folder:
    for name, (problem, methods) in models.RUNS.items():
        for method in methods:
            md.estimate(problem(), method, seed=1, store=Path(folder, f"{name}.zarr"))
    shutil.make_archive(here / "stores", "zip", folder)
(here / "result.pickle").write_bytes(pickle.dumps(md.estimate(models.correlated(), seed=1)))
