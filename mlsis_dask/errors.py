"""The errors that users see. Each message names what was wrong, where, and what to do."""


class MlsisError(Exception):
    """Base of this package's errors. The command line prints these without a traceback."""


class InputError(MlsisError, ValueError):
    """An argument, a study file, a store path or the shape of a model's output is wrong."""


class SolveError(MlsisError, RuntimeError):
    """A model gave no value at a point: it raised, returned NaN, timed out or crashed."""


class StoreError(MlsisError, RuntimeError):
    """A store is in use by another run, or cannot be written or read."""


class ClusterError(MlsisError, RuntimeError):
    """The cluster could not be started or reached, or was lost."""
