#!/usr/bin/env bash
# Trains the bundled detector `buildings` on generated pairs, distils it, and puts it into the package.
#
#   pipelines/rebuild_detector.sh DATA [flags of changen train-detector]
#
# DATA holds buildings-open/ and naip-revisits/. Running the command again resumes.
#
#   METHOD   With pseudo-pair, it trains the baseline at the same budget, and leaves it in runs/.
#
# SYNTH_FLAGS adds to the flags of changen synth, and is split at spaces.
set -euo pipefail

data=${1:?usage: $0 DATA [flags of changen train-detector]}
shift
project=$(cd "$(dirname "$0")/.." && pwd)
method=${METHOD:-diffusion}
clean=${RUNS:-$project/runs}/buildings-clean
runs=${RUNS:-$project/runs}/buildings-detector/$method
into=$runs
[ "$method" != diffusion ] || into=${MODELS:-$project/changen/models}/detectors

set -f
python -m changen clean-masks --source "$data/buildings-open" --rescale 0.6 --out "$clean"
python -m changen synth --source "$clean" --method "$method" --n 1500 --size 160 --shard-size 250 \
  --out "$runs/pairs" ${SYNTH_FLAGS:-}
python -m changen train-detector --data "$runs/pairs" --size 128 --steps 1000 \
  --out "$runs/detector" "$@"
# It has seen pixels of about 0.2 to 0.9 m, and does best in the middle of that. Mapping with
# cells of 16 px is a fifth quicker than with the 14 that it learns from, and scores about as well.
python "$project/pipelines/bundle_detector.py" "$runs/detector" buildings --gsd 0.3 0.6 --views 1 \
  --cell 16 --into "$runs/teacher"
python "$project/pipelines/shorten_detector.py" "$runs/teacher/buildings" "$into/buildings" \
  --pairs "$runs/pairs" --revisits "$data/naip-revisits" --images "$data/buildings-open/images"
