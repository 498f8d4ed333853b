#!/usr/bin/env bash
# Submits all stages of one of the paper's data sets. Each starts when the one before has succeeded.
#
#   pipelines/slurm/submit.sh s1-15k|s9-27k|s0-1.2m OUT
#
# ARRAY_SBATCH and TRAIN_SBATCH add flags of sbatch to those jobs, and ALL_SBATCH to every job,
# such as '--partition=gpu --account=lab'. They are split at spaces. The variables of
# pipelines/changen2.sh are passed on. Submitting again resumes.
set -euo pipefail

[ $# -eq 2 ] || { echo "usage: $0 s1-15k|s9-27k|s0-1.2m OUT" >&2; exit 2; }
name=$(tr '[:upper:]' '[:lower:]' <<<"$1")
mkdir -p "$2/logs"
out=$(cd "$2" && pwd)
project=$(cd "$(dirname "$0")/../.." && pwd)
export CHANGEN_DATA=$(cd "${CHANGEN_DATA:-data}" && pwd)
cd "$project"
set -f

last=
submit() {
  local stage=$1
  shift
  last=$(sbatch --parsable --output="$out/logs/$stage-%j.log" --kill-on-invalid-dep=yes \
    ${last:+--dependency=afterok:$last} ${ALL_SBATCH:-} "$@")
  last=${last%%;*}
  echo "$stage: job $last"
}

[ "$name" != s0-1.2m ] || submit segment ${ARRAY_SBATCH:-} pipelines/slurm/array.sbatch "$name" "$out" segment
submit train ${TRAIN_SBATCH:-} pipelines/slurm/train.sbatch "$name" "$out"
submit synth ${ARRAY_SBATCH:-} pipelines/slurm/array.sbatch "$name" "$out" synth
submit verify pipelines/slurm/verify.sbatch "$name" "$out"
