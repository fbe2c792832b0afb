"""Solving batches of points, as Dask futures or as calls in this process."""
