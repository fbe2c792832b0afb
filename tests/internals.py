"""The two internals that many tests need and that have no public name.

Tests take them from here, so that moving one changes one line.
"""

from mlsis_dask.cli.study_file.reading import read_study
from mlsis_dask.usercode.fingerprint import fingerprint

__all__ = ["fingerprint", "read_study"]
