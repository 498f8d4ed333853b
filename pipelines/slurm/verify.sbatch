#!/usr/bin/env bash
# Checks a finished data set. It needs no GPU. From the checkout:
#
#   sbatch pipelines/slurm/verify.sbatch s0-1.2m OUT
#
#SBATCH --job-name=changen-verify
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=24:00:00
set -euo pipefail

exec pipelines/changen2.sh "$1" "$2" verify
