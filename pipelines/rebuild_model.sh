#!/usr/bin/env bash
# Trains a bundled model by its recipe in configs/, and puts it into the package.
#
#   pipelines/rebuild_model.sh buildings|contours|landcover DATA [flags of changen train]
#
# DATA holds the sets named in the model's card. Running the command again resumes. The model is
# tuned on a pool of SCENES tiles, from the model that TRUNK names, by default pipelines/trunk.
# It then gets its few-step network. CLEAN_FLAGS and DISTILL_FLAGS add to those commands.
set -euo pipefail

usage="usage: $0 buildings|contours|landcover DATA [flags of changen train]"
name=${1:?$usage}
data=$(cd "${2:?$usage}" && pwd)
shift 2
project=$(cd "$(dirname "$0")/.." && pwd)
runs=${RUNS:-$project/runs}
source=$runs/pool-$name trained=$runs/$name trunk=${TRUNK:-$project/pipelines/trunk} scenes=2000
fast=parcels-fast

set -f
case $name in
  buildings)
    scenes=6000 fast=buildings-fast
    RUNS=$runs "$project/pipelines/label_buildings.sh" "$data"
    ;;
  landcover) python "$project/pipelines/label_land_cover.py" "$data" "$runs/labels" --sets naip ;;
  contours) scenes=1500 ;;
  *) echo "$usage" >&2; exit 2 ;;
esac

python "$project/pipelines/pool_imagery.py" "$name" "$data" "$runs" "$source" \
  --scenes "${SCENES:-$scenes}"
python -m changen train --config "$project/configs/$name.yaml" --init "$trunk" \
  --source "$source" --out "$trained" "$@"
python -m changen distill --config "$project/configs/$fast.yaml" --model "$trained" \
  --source "$source" --out "$trained-fast" ${DISTILL_FLAGS:-}
python "$project/pipelines/bundle_model.py" "$trained-fast" "$name" \
  --into "${MODELS:-$project/changen/models}"
