"""How `stores.zip` was made: `python make.py`, at the commit that added it. Never make it anew."""

import shutil
import tempfile
from pathlib import Path

import models

with tempfile.TemporaryDirectory() as folder:
    for name, problem in models.PROBLEMS.items():
        models.run(problem(), Path(folder, f"{name}.zarr"))
    shutil.make_archive(Path(__file__).parent / "stores", "zip", folder)
