"""Starting and stopping Dask clusters, on this machine (`local`) or in a queue (`job_queue`).

A queue's file is read by `cluster_file` and becomes `job_settings`. Then `scaling` decides on
jobs, and `submissions` hands them to one of the `batch_systems`, where a new system is added.
"""
