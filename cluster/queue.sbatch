#!/usr/bin/env bash
# One small job holds the scheduler, and submits the worker jobs that the job file describes.
# Usage, with xpanel on the PATH: sbatch queue.sbatch [JOB.toml]
#SBATCH --job-name=xpanel
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=12:00:00
#SBATCH --signal=B:TERM@60
set -euo pipefail

# The worker jobs would inherit this job's size from these.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK SLURM_NTASKS

# With exec the signal reaches xpanel, which then cancels its worker jobs.
exec xpanel run "${1:-queue.toml}"
