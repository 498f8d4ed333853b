#!/usr/bin/env bash
# Trains a data set's generator across nodes. From the checkout:
#
#   sbatch pipelines/slurm/train.sbatch s0-1.2m OUT
#
#SBATCH --job-name=changen-train
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=32
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=TERM@120
set -euo pipefail

hosts=$(scontrol show hostnames "$SLURM_JOB_NODELIST")
LAUNCH="srun torchrun --nnodes $SLURM_JOB_NUM_NODES --nproc-per-node ${SLURM_GPUS_ON_NODE:-1}"
LAUNCH+=" --rdzv-backend c10d --rdzv-id $SLURM_JOB_ID"
LAUNCH+=" --rdzv-endpoint ${hosts%%$'\n'*}:${PORT:-29500}"
export LAUNCH
exec pipelines/changen2.sh "$1" "$2" train
