#!/usr/bin/env bash
# Segments or synthesises as independent jobs of one GPU each. From the checkout:
#
#   sbatch pipelines/slurm/array.sbatch s0-1.2m OUT segment|synth
#
# To run some tasks again, state how many there were: PARTS=64 sbatch --array=3,17 ...
#
#SBATCH --job-name=changen
#SBATCH --array=0-63
#SBATCH --ntasks=1
#SBATCH --gpus-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=48G
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source pipelines/slurm/requeue.sh

part="--part $SLURM_ARRAY_TASK_ID/${PARTS:-$SLURM_ARRAY_TASK_COUNT}"
export LAUNCH="srun --cpus-per-task=$SRUN_CPUS_PER_TASK python"
export SEGMENT_FLAGS="$part ${SEGMENT_FLAGS:-}"
export SYNTH_FLAGS="$part --missing keep ${SYNTH_FLAGS:-}"
with_requeue pipelines/changen2.sh "$1" "$2" "$3"
