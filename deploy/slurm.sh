#!/usr/bin/env bash
# sbatch deploy/slurm.sh JOB.toml, from an environment that has terasolve.
# A job with no [cluster] runs on this allocation's cores. One like slurm.toml submits its own
# workers, and then needs only a few cores here.
#SBATCH --job-name=terasolve
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=12:00:00
#SBATCH --requeue
set -euo pipefail

# exec, so that Slurm's SIGTERM reaches terasolve and it gives up its claim on the output.
exec terasolve run "${1:?usage: sbatch slurm.sh JOB.toml}"
