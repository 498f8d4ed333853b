#!/usr/bin/env bash
# Cleans the building masks that generators learn from, into runs/buildings-clean.
#
#   pipelines/label_buildings.sh DATA
#
# CLEAN_FLAGS adds to `changen clean-masks`. Running the command again resumes.
set -euo pipefail

data=${1:?usage: $0 DATA}
project=$(cd "$(dirname "$0")/.." && pwd)
runs=${RUNS:-$project/runs}

set -f
python -m changen clean-masks --source "$data/buildings-open" --rescale 0.6 \
  --out "$runs/buildings-clean" ${CLEAN_FLAGS:-}
