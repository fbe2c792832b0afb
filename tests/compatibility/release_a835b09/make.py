"""How `stores.zip` was made: `python make.py`, with release a835b09 installed.

Beside the stores, the archive has `read.json`, with what that release read from each.
"""

import json
import shutil
import tempfile
from pathlib import Path

import contents
import models

import mlsis_dask as md

with tempfile.TemporaryDirectory() as folder:
    for name, (_, methods) in models.RUNS.items():
        for method in methods:
            models.run(name, method, Path(folder, f"{name}.zarr"))
    for name, study in models.STUDIES.items():
        study(Path(folder, f"{name}.zarr"))
    read = {"rounding": contents.rounding()}
    for store in Path(folder).iterdir():
        results = sum(path.is_dir() for path in (store / "result").iterdir())
        levels = [level for level, count in enumerate(md.load(store).evaluations) if count]
        read[store.stem] = contents.contents(store, results, levels)
    Path(folder, "read.json").write_text(json.dumps(read))
    shutil.make_archive(Path(__file__).parent / "stores", "zip", folder)
