#!/usr/bin/env bash
# Everything in one allocation: a worker process for each core of each task.
# Usage, with xpanel on the PATH: sbatch [--ntasks=N] allocation.sbatch [JOB.toml]
#SBATCH --job-name=xpanel
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
#SBATCH --no-kill
#SBATCH --signal=B:TERM@60
set -euo pipefail

exec xpanel run "${1:-allocation.toml}"
