#!/usr/bin/env bash
# Runs the driver as a job of its own, where a login node may not hold it for hours:
#
#   sbatch driver.sbatch study.toml --cluster slurm.yaml --store study.zarr
#
# The arguments go to `mlsis run`. If the job ends early, submit it again: with a store it goes
# on where it stopped.
#
# For another batch system, change the header. PBS and LSF pass no arguments to a job script, so
# there write them in place of "$@". PBS starts a job in your home folder: cd "$PBS_O_WORKDIR".

#SBATCH --job-name=mlsis-driver
#SBATCH --output=mlsis-driver-%j.out
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=24:00:00
# SIGTERM two minutes before the end lets the driver save its values and cancel its workers.
#SBATCH --signal=B:TERM@120

set -euo pipefail

# Make `mlsis` available here, for instance:
# source ~/mlsis-dask/.venv/bin/activate

exec mlsis run "$@"
