"""`runtime/runs.py` still imports the record from here."""

from ..analyses.record import RunRecord

__all__ = ["RunRecord"]
