"""``python -m mlsis_dask`` is the ``mlsis`` command."""

from .cli import main

if __name__ == "__main__":
    main()
