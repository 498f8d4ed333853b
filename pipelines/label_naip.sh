#!/usr/bin/env bash
# Model-labels the land cover of NAIP into runs/labels/naip, where pool_imagery.py finds it.
#
#   pipelines/label_naip.sh DATA
set -euo pipefail

data=${1:?usage: $0 DATA}
project=$(cd "$(dirname "$0")/.." && pwd)

python "$project/pipelines/label_land_cover.py" "$data" "${RUNS:-$project/runs}/labels" --sets naip
