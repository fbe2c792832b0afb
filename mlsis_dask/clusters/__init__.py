"""Starting and stopping Dask clusters, on this machine or through a batch queue."""
