#!/usr/bin/env bash
# Goes on training the trunk on all the open imagery, into runs/trunk. Others start from it.
#
#   pipelines/rebuild_trunk.sh DATA [flags of changen train]
#
# DATA holds buildings-open/, landcover-open/, landcover-dubai/ and naip-revisits/. It starts from
# the model that TRUNK names, by default pipelines/trunk. Running the command again resumes.
set -euo pipefail

data=${1:?usage: $0 DATA [flags of changen train]}
shift
project=$(cd "$(dirname "$0")/.." && pwd)
runs=${RUNS:-$project/runs}

RUNS=$runs "$project/pipelines/label_buildings.sh" "$data"
python "$project/pipelines/pool_imagery.py" trunk "$data" "$runs" "$runs/pool-trunk" \
  --scenes "${SCENES:-9000}"
python -m changen train --config "$project/configs/trunk.yaml" --source "$runs/pool-trunk" \
  --init "${TRUNK:-$project/pipelines/trunk}" --out "$runs/trunk" "$@"
