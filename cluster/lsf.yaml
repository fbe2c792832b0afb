# Workers as LSF jobs:   mlsis run study.toml --cluster lsf.yaml
# See the job script first: add --dry-run.
# This is Dask's configuration format; every key of dask-jobqueue and distributed can be set.

jobqueue:
  lsf:
    name: mlsis-worker
    cores: 8                # in one job, on one node; by default each core gets a worker
    memory: 16GB            # for the whole job
    walltime: "02:00"       # hours:minutes; workers retire a little earlier
    # queue: normal
    # project: my-project
    # lsf-units: mb         # the site's LSF_UNIT_FOR_LIMITS, if it is not found
    # interface: ib0        # the network that the driver and the compute nodes share
    # local-directory: $TMPDIR
    # log-directory: mlsis-logs
    # shared-temp-directory: ~/scratch   # for the TLS files; by default the current folder

    # Shell lines before the worker starts. It runs the driver's Python unless `python` is set.
    # job-script-prologue:
    #   - module load calculix
    # job-extra-directives:
    #   - -R select[avx2]

distributed:
  adaptive:
    minimum: 8              # workers, not jobs
    maximum: 64
