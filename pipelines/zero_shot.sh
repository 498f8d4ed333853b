#!/usr/bin/env bash
# From a folder of labelled single-date images to a detector scored on real change.
#
#   pipelines/zero_shot.sh IMAGES PAIRS OUT [flags of changen train-detector]
#
# IMAGES holds images/ and masks/, and PAIRS a change benchmark. N and SIZE set the count and
# side of the generated pairs. Running the command again resumes.
set -euo pipefail

usage="usage: $0 IMAGES PAIRS OUT [flags of changen train-detector]"
images=${1:?$usage}
pairs=${2:?$usage}
out=${3:?$usage}
shift 3
[ -d "$pairs" ] || { echo "$pairs does not exist, or is not a folder." >&2; exit 2; }

python -m changen synth --source "$images" --n "${N:-1000}" --size "${SIZE:-128}" \
  --out "$out/shards" >&2
python -m changen train-detector --data "$out/shards" --out "$out/detector" "$@" >&2
scores=$(python -m changen eval --detector "$out/detector" --data "$pairs" --json)
printf '%s\n' "$scores" | tee "$out/scores.json"
