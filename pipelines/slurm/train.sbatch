#!/usr/bin/env bash
# Trains a data set's generator across nodes, with one task for each GPU. From the checkout:
#
#   sbatch pipelines/slurm/train.sbatch s0-1.2m OUT
#
# srun starts the ranks itself, so no launcher stands between the signal and the checkpoint.
#
#SBATCH --job-name=changen-train
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem=192G
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source pipelines/slurm/requeue.sh

[ -z "${PORT:-}" ] || export MASTER_PORT=$PORT
# A rank that fails ends the step, after as long as the others may need to save and stop.
export LAUNCH="srun --cpus-per-task=$SRUN_CPUS_PER_TASK --wait=600 python"
with_requeue pipelines/changen2.sh "$1" "$2" train
