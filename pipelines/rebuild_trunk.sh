#!/usr/bin/env bash
# Trains one generator on all the open imagery, into runs/trunk. Others start from it with --init.
#
#   pipelines/rebuild_trunk.sh DATA [flags of changen train]
#
# DATA holds buildings-open/, landcover-open/, landcover-dubai/ and naip-revisits/. Running the
# command again resumes.
set -euo pipefail

data=${1:?usage: $0 DATA [flags of changen train]}
shift
project=$(cd "$(dirname "$0")/.." && pwd)
runs=${RUNS:-$project/runs}

# What a segmenter doubts of the building masks is left out.
python -m changen clean-masks --source "$data/buildings-open" --rescale 0.6 \
  --out "$runs/buildings-clean"
# Eleven tiles are little land cover, so a detector's class head labels one date of NAIP too.
python -m changen train-detector --data "$data/landcover-open" --out "$runs/labeller" --size 96 \
  --zoom 2.4 --steps 600 --object-balance 0 --object-shade 0.3 --misregistration 0
python "$project/pipelines/label_land_cover.py" "$runs/labeller" "$data/naip-revisits/B" \
  "$runs/naip-labelled"
python "$project/pipelines/pool_imagery.py" trunk "$data" "$runs" "$runs/pool-trunk"
python -m changen train --config "$project/configs/trunk.yaml" --source "$runs/pool-trunk" \
  --out "$runs/trunk" "$@"
