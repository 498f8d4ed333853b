#!/usr/bin/env bash
# Trains runs/labeller, by which pool_imagery.py model-labels the land cover of NAIP.
#
#   pipelines/label_naip.sh DATA
#
# Eleven tiles are little land cover, so a detector's class head learns from them and labels more.
set -euo pipefail

data=${1:?usage: $0 DATA}
project=$(cd "$(dirname "$0")/.." && pwd)
runs=${RUNS:-$project/runs}

python -m changen train-detector --data "$data/landcover-open" --out "$runs/labeller" --size 96 \
  --arch changestar --width 48 --recipe land-cover --zoom 2.4 --steps 600 --seasons 0 \
  --object-shade 0.3 --misregistration 0
