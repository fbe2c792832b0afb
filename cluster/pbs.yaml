# Workers as PBS jobs:   mlsis run study.toml --cluster pbs.yaml
# See the job script first: add --dry-run.
# This is Dask's configuration format; every key of dask-jobqueue and distributed can be set.

jobqueue:
  pbs:
    name: mlsis-worker
    cores: 8                # in one job, on one node; by default each core gets a worker
    memory: 16GB            # for the whole job
    walltime: "02:00:00"    # workers retire a little earlier; leave room for many solves
    # queue: workq
    # account: my-project
    # resource-spec: nodes=1:ppn=8,mem=16gb   # for Torque; the default suits PBS Pro
    # interface: ib0        # the network that the driver and the compute nodes share
    # local-directory: $TMPDIR
    # log-directory: mlsis-logs
    # shared-temp-directory: ~/scratch   # for the TLS files; by default the current folder

    # Shell lines before the worker starts. It runs the driver's Python unless `python` is set.
    # job-script-prologue:
    #   - module load calculix
    # job-extra-directives:
    #   - -W group_list=my-group

distributed:
  adaptive:
    minimum: 8              # workers, not jobs
    maximum: 64
