#!/usr/bin/env bash
# Segments or synthesises as independent jobs of one GPU each. From the checkout:
#
#   sbatch pipelines/slurm/array.sbatch s0-1.2m OUT segment|synth
#
# To run some tasks again, state how many there were: PARTS=64 sbatch --array=3,17 ...
#
#SBATCH --job-name=changen
#SBATCH --array=0-63
#SBATCH --gpus=1
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

part="--part $SLURM_ARRAY_TASK_ID/${PARTS:-$SLURM_ARRAY_TASK_COUNT}"
export LAUNCH=python SEGMENT_FLAGS="$part ${SEGMENT_FLAGS:-}"
export SYNTH_FLAGS="$part --missing keep ${SYNTH_FLAGS:-}"
exec pipelines/changen2.sh "$1" "$2" "$3"
